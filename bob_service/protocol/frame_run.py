"""Take one frame from its first request to its verdict, or from wherever an earlier run left it."""

import asyncio
from concurrent.futures import Executor
from dataclasses import dataclass

from bob_service.channel.estimate import Channel
from bob_service.protocol import moments
from bob_service.protocol.conversation import Carrier, exchange, record
from bob_service.schemes.strategy import Decoded, Strategy, advance
from common.model.reader import Reader
from common.protocol import verification
from common.protocol.end import End
from common.protocol.frames import Begin, Close, Entropy, Opening, decode_asks, encode_asks
from common.protocol.published import PublishedLevel, opened_levels, receive
from common.protocol.records import account_name, exchange_names, planes_name
from common.protocol.wire import MAX_STEPS, Answer, Request, RequestKind, split_reply


@dataclass(frozen=True)
class Context:
    end: End
    ask: Carrier
    executor: Executor
    channel: Channel
    strategy: Strategy


class FrameRun:
    def __init__(self, context: Context, frame: int) -> None:
        self._context, self._end, self._frame = context, context.end, frame
        self._piece = self._end.frames[frame]
        self._stretch = context.channel.stretch_at(self._piece)
        self._account = self._end.new_account(frame)
        self._recorded: list[Request] = []
        self._moments: dict[str, bytes] = {}

    async def run(self) -> None:
        if self._frame in self._end.accounts:
            self._recorded = await asyncio.to_thread(self._load_requests)
        if self._recorded and self._recorded[-1].kind == RequestKind.CLOSE:
            self._account, request = self._end.accounts[self._frame].duplicate(), self._recorded[-1]
        else:
            decoded = await self._decode()
            request = await self._record_verdict(decoded)
        reader = split_reply(await exchange(self._context.ask, request.encode()))[1]
        self._account.count_close(Close.decode(request.body), Entropy.decode(reader))
        await self._save({})

    def _load_requests(self) -> list[Request]:
        steps = self._end.accounts[self._frame].steps
        messages = (self._end.journal.get(exchange_names(self._frame, step)[0]) for step in range(steps))
        return [Request.decode(message or b"") for message in messages]

    async def _decode(self) -> Decoded | None:
        """The verified planes, if the frame gives them."""
        context, samples = self._context, self._account.samples
        request, reader = await self._request(RequestKind.BEGIN, context.strategy.begin(self._stretch).encode())
        if reader is None:
            return None
        begin = Begin.decode(request.body)
        opening = Opening.decode(reader, samples, begin.disclosed)
        self._account.count_opening(opening)
        published = opened_levels(opening)
        while self._account.steps < len(self._recorded):
            if not await self._fetch(b"", published):
                return None
        window = self._end.undisclosed.window(self._piece.start, self._piece.stop)
        values = await asyncio.to_thread(context.channel.view.span, window.start, window.stop)
        decoder = context.strategy.decoder(self._stretch, values, window, begin, opening)
        del values, reader
        while True:
            working, outcome = await asyncio.wrap_future(context.executor.submit(advance, decoder, published))
            if not isinstance(outcome, list):
                break
            assert working is not None
            decoder = working
            if self._account.steps == MAX_STEPS or not await self._fetch(encode_asks(outcome), published):
                return None
        if outcome is None or verification.tag(opening.tag_key, outcome.planes) != opening.tag:
            return None
        context.strategy.learn(self._stretch, outcome)
        if self._end.amplification.needs_moments:
            verified = (self._end, context.channel, self._frame, begin, opening, outcome.planes)
            self._moments = await asyncio.to_thread(moments.frame_records, *verified)
        return outcome

    async def _fetch(self, asks: bytes, published: list[PublishedLevel]) -> bool:
        request, reader = await self._request(RequestKind.ASK, asks)
        if reader is not None:
            receive(published, self._account, decode_asks(request.body), reader)
        return reader is not None

    async def _request(self, kind: RequestKind, body: bytes) -> tuple[Request, Reader | None]:
        """Send this request or, if there is one, the recorded one. The reader is None if Alice refuses."""
        step = self._account.steps
        request = self._recorded[step] if step < len(self._recorded) else Request(kind, self._frame, step, body)
        self._account.count_request(request.encode())
        if step >= len(self._recorded):
            await self._save({exchange_names(self._frame, step)[0]: request.encode()})
        answer, reader = split_reply(await exchange(self._context.ask, request.encode()))
        if answer == Answer.REFUSED:
            self._account.count_refusal()
            return request, None
        return request, reader

    async def _record_verdict(self, decoded: Decoded | None) -> Request:
        close, records = Close(False, 0.0, []), dict(self._moments)
        if decoded:
            coded = (index for index, level in enumerate(self._account.levels) if level.code is not None)
            close = Close(True, decoded.information, [decoded.iterations.get(index, 0) for index in coded])
            records[planes_name(self._frame)] = decoded.planes.tobytes()
        request = Request(RequestKind.CLOSE, self._frame, self._account.steps, close.encode())
        self._account.count_request(request.encode())
        await self._save(records | {exchange_names(self._frame, request.step)[0]: request.encode()})
        return request

    async def _save(self, records: dict[str, bytes]) -> None:
        account = self._account.duplicate()
        await record(self._end.journal, records | {account_name(self._frame): account.model_dump_json().encode()})
        self._end.accounts[self._frame] = account
