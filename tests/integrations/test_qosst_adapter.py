"""The adapter against real nodes, with stand-ins for the little that it reads of QOSST's two objects."""

import subprocess
import sys
import uuid
from types import SimpleNamespace

import numpy as np
import pytest

from integrations.qosst.cvrecon_qosst import CvreconError, Stream, attach_transmitter, send_frame
from tests.services.harness import PATIENCE, ROOT, LocalPair
from tests.services.ports import free_ports

pytestmark = pytest.mark.long

SYMBOLS, PHOTONS, ETA, SHOT_NOISE, ELECTRONIC_NOISE = 20_000, 2.0, 0.8, 3e-6, 0.05


class Lab:
    """One frame at both ends. `tell` takes a message to the transmitter."""

    def __init__(self, seed, transmitter):
        generator = np.random.default_rng(seed)

        def noise(variance, count=SYMBOLS):
            return generator.normal(0, variance**0.5, 2 * count).view(complex)

        frame_uuid, sent, floor = uuid.UUID(int=seed), noise(1), SHOT_NOISE * (1 + ELECTRONIC_NOISE)
        socket = SimpleNamespace(recv=lambda: self.message)
        self.alice = SimpleNamespace(socket=socket, symbols=sent, frame_uuid=frame_uuid, photon_number=PHOTONS)
        self.bob = SimpleNamespace(
            frame_uuid=frame_uuid,
            indices=generator.permutation(SYMBOLS)[: SYMBOLS // 10],
            quantum_symbols=(SHOT_NOISE * ETA * 0.9 * PHOTONS) ** 0.5 * sent + noise(floor),
            electronic_symbols=noise(SHOT_NOISE * ELECTRONIC_NOISE, 200_000),
            electronic_shot_symbols=noise(floor, 200_000),
            get_alice_photon_number=lambda: self.tell("PE_NPHOTON_REQUEST") or self.heard_photons,
            config=SimpleNamespace(
                bob=SimpleNamespace(eta=ETA), frame=SimpleNamespace(quantum=SimpleNamespace(num_symbols=SYMBOLS))
            ),
        )
        self.heard_photons = PHOTONS
        attach_transmitter(self.alice, transmitter)
        for subframe in np.array_split(self.bob.indices, 2):
            self.tell("PE_SYMBOLS_REQUEST", {"indices": subframe.tolist()})

    def tell(self, code, content=None):
        self.message = SimpleNamespace(name=code), content
        assert self.alice.socket.recv() == self.message


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    with LocalPair(tmp_path_factory.mktemp("sites")) as pair:
        yield pair.start()


@pytest.fixture
def receiver(nodes):
    return Stream(nodes.alice.url, nodes.alice.folder, profile="fast")


@pytest.fixture
def transmitter(nodes):
    return Stream(nodes.bob.url, nodes.bob.folder)


def test_a_frame_joins_the_stream_with_its_exclusions_and_calibration(receiver, transmitter):
    lab = Lab(1, transmitter)
    batch_id = send_frame(lab.bob, receiver, tolerances={"va": 0.02, "eta": 0.5})
    assert len(lab.alice.symbols) == 0
    report = transmitter.batch(batch_id, PATIENCE)
    assert (report["state"], report["stream"], report["excluded_samples"]) == ("done", "qosst", 2 * SYMBOLS // 10)
    calibration = report["calibration"]
    assert (calibration["va"], calibration["eta"]) == (pytest.approx([3.92, 4.08]), [0.4, 1])
    for key, truth in ("shot_noise", SHOT_NOISE), ("electronic_noise", ELECTRONIC_NOISE):
        assert 0.95 * truth < calibration[key][0] < truth < calibration[key][1] < 1.05 * truth
    number = receiver.close_block()
    assert receiver.secret(number, PATIENCE) == transmitter.secret(number, PATIENCE)
    assert receiver.block(number)["used_batches"] == 1


@pytest.mark.parametrize("seed, difference", [(2, "more was disclosed"), (3, "a lower Va was heard")])
def test_ends_that_disagree_never_pair_up(nodes, receiver, transmitter, seed, difference):
    lab = Lab(seed, transmitter)
    if difference == "more was disclosed":
        lab.tell("PE_SYMBOLS_REQUEST", {"indices": list(range(100))})
    else:
        lab.heard_photons = 0.9 * PHOTONS
    batch_id = send_frame(lab.bob, receiver)
    assert receiver.batch(batch_id)["state"] == "waiting"
    assert nodes.bob.get(batch_id).status_code == 404


def test_mistakes_are_named(nodes, receiver, transmitter, caplog):
    lab = Lab(4, receiver)
    with pytest.raises(CvreconError, match=r"is cvrecon's bob, but this site must feed its alice \[wrong_role\]"):
        send_frame(lab.bob, transmitter)
    assert "did not reach cvrecon" in caplog.text and "wrong_role" in caplog.text
    for stream, code in [
        (Stream(nodes.alice.url, nodes.bob.folder), "unauthorized"),
        (Stream(nodes.alice.url, nodes.alice.folder, profile="best"), "invalid_option"),
        (Stream(f"https://127.0.0.1:{free_ports(1)[0]}", nodes.alice.folder, retry_seconds=0), "unreachable"),
    ]:
        with pytest.raises(CvreconError) as caught:
            send_frame(lab.bob, stream)
        assert caught.value.code == code
    with pytest.raises(ValueError, match=r"not vel=0\.1"):
        send_frame(lab.bob, receiver, tolerances={"vel": 0.1})
    lab.bob.electronic_shot_symbols = lab.bob.electronic_symbols
    with pytest.raises(CvreconError, match="no shot noise shows"):
        send_frame(lab.bob, receiver)


def test_it_needs_only_numpy():
    script = "import sys; old = {*sys.modules}; import cvrecon_qosst; print(*{*sys.modules} - old)"
    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT / "integrations/qosst", text=True)
    packages = {name.partition(".")[0] for name in loaded.split() if not name.startswith("_")}
    assert packages - sys.stdlib_module_names == {"cvrecon_qosst", "numpy"}
