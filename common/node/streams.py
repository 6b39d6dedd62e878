"""A node's streams as its operator and its peer see them."""

import asyncio
from typing import Any

from common.model.options import BatchOptions
from common.model.streams import BlockReport, Closing, StreamReport, block_id
from common.node.node import Node
from common.node.refusals import refusal
from common.node.store.ledger import Entry
from common.node.store.streams import Stream


class StreamViews:
    def __init__(self, node: Node[Any]) -> None:
        self._node, self._streams = node, node.store.streams

    async def all(self) -> list[StreamReport]:
        return await asyncio.to_thread(lambda: [_report(stream) for stream in self._streams.all()])

    async def one(self, name: str) -> StreamReport:
        return await asyncio.to_thread(_report, await self._stream(name))

    async def block(self, name: str, number: int) -> BlockReport:
        stream = await self._stream(name)
        if number == stream.block:
            return _open_block(stream)
        entry = await asyncio.to_thread(self._node.ledger.get, block_id(name, number))
        if entry is None:
            where = f"the open block is {stream.block}" if number > stream.block else "an earlier state had it"
            raise refusal("block_not_found", f"{self._node.name} holds no block {number} of stream {name}: {where}")
        record = await self._node.report(entry.id)
        if record.ended and entry.is_open:  # it has ended meanwhile
            entry = await self._node.entry(entry.id)
        return BlockReport.of(record, await asyncio.to_thread(self._planned_samples, entry), entry.ended_at)

    def _planned_samples(self, block: Entry) -> int | None:
        closing = Closing.model_validate_json(block.options) if block.upload_digest else None
        if closing and not closing.batches:  # Bob heard of the close before he heard of any batch
            known = (entry.membership for entry in self._node.ledger.members(block.id) if entry.membership)
            closing = next(map(Closing.model_validate_json, known), None)
        return closing.block_samples if closing else None

    async def latest_blocks(self, name: str, limit: int) -> list[BlockReport]:
        """Of those that are closed, newest first."""
        await self._stream(name)
        numbers = await asyncio.to_thread(self._node.ledger.latest_blocks, name, limit)
        return [await self.block(name, number) for number in numbers]

    async def ended(self, name: str, number: int) -> None:
        """Return once the block has ended, even if it has yet to be opened."""
        while True:
            change = self._node.closings.next
            if found := await self._node.admission.find(block_id(name, number)):
                if batch := self._node.open.get(found.id):
                    await batch.ended.wait()
                return
            if (stream := await asyncio.to_thread(self._streams.get, name)) and stream.block > number + 1:
                return
            await change.wait()

    async def close(self, name: str) -> BlockReport:
        self._node.trust.refuse_if_restored()
        stream = await self._stream(name)
        if stream.so_far:
            await asyncio.to_thread(self._streams.close_below, {name: stream.block + 1})
            await self._node.closings.take_up()
        return await self.block(name, stream.block)

    async def _stream(self, name: str) -> Stream:
        if stream := await asyncio.to_thread(self._streams.get, name):
            return stream
        waiting = (batch.entry for batch in self._node.open.values() if not batch.entry.is_block)
        if any(BatchOptions.model_validate_json(entry.options).stream == name for entry in waiting):
            return Stream(name=name)
        raise refusal("stream_not_found", f"{self._node.name} holds no stream {name}")


def _open_block(stream: Stream) -> BlockReport:
    so_far = stream.so_far.model_dump() if stream.so_far else {}
    return BlockReport(stream=stream.name, block=stream.block, state="open", **so_far)


def _report(stream: Stream) -> StreamReport:
    least, advised = stream.recent.block_sizes()
    return StreamReport(
        **stream.model_dump(include={"name", "batches", "samples", "secret_bits"}),
        **stream.recent.model_dump(include={"snr", "transmittance", "excess_noise"}),
        blocks=stream.block,
        open_block=_open_block(stream),
        least_block_samples=least,
        advised_block_samples=advised,
    )
