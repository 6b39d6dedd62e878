"""Bob's charge for a constellation in his samples, where only a user's own bound is given."""

from bob_service.channel.estimate import Channel
from bob_service.channel.view import View
from common.protocol.end import End
from common.protocol.preamble import quadratures_of
from common.secret.inspection import Inspection
from common.signal.undeclared import probed_places, unseen_bits


def constellation_bits(end: End, channel: Channel, inspection: Inspection) -> float:
    """For each framed sample, at the SNR of the best frame."""
    turn = end.alignment.turn if end.alignment else None
    # A sifting Alice has no two quadratures of one symbol, so only a moving phase can hide anything from her.
    is_sifted_by_moving_phase = end.unsifted is not None and turn and (turn.frequency or end.phase_loss)
    if not ((channel.phase or is_sifted_by_moving_phase) and inspection.shows_constellation):
        return 0.0
    places = probed_places(inspection.framed)
    snr = 4 ** max(end.accounts[frame].information for frame in end.verified_frames()) - 1
    view = channel.view if end.unsifted is None else View.scaled_at(quadratures_of(places), end.unsifted)
    if channel.phase is None or channel.phase.moves:
        return unseen_bits(view.symbols(places), snr, phase_moves=True)
    return unseen_bits(channel.phase.track.at(places, view.symbols(places)), snr, phase_moves=False)
