"""A TCP relay on loopback, to put between Bob and Alice: it counts, delays, slows, stalls and cuts."""

import asyncio
import contextlib
import math
import threading
import time


class Relay:
    def __init__(self, target_port, round_trip_seconds=0.0):
        self.round_trip_seconds = round_trip_seconds
        self.bytes_per_second = None  # in each direction
        self.bytes_from_target = 0
        self.faults = 0
        self.is_down = False  # new connections are closed at once
        self.goes_down_when = None  # a condition, tried before each piece from the target is passed on
        self._target_port = target_port
        self._fault_at, self._fault = math.inf, None
        self._connections = set()
        self._loop = asyncio.new_event_loop()
        self._server = self._loop.run_until_complete(asyncio.start_server(self._serve, "127.0.0.1", 0, limit=1 << 20))
        self.url = f"https://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def plan_fault(self, fault, after_bytes):
        """Once the target has sent that much more: "cut" the connection, or "stall" it without closing it."""
        self._fault, self._fault_at = fault, self.bytes_from_target + after_bytes

    def cut(self):
        """Drop the open connections now."""
        self._loop.call_soon_threadsafe(lambda: [connection.cancel() for connection in self._connections])

    async def _serve(self, reader, writer):
        if self.is_down:
            return writer.transport.abort()
        self._connections.add(asyncio.current_task())
        asyncio.current_task().add_done_callback(self._connections.discard)
        with contextlib.suppress(OSError, asyncio.CancelledError), contextlib.ExitStack() as stack:
            stack.callback(writer.transport.abort)
            target_reader, target_writer = await asyncio.open_connection("127.0.0.1", self._target_port, limit=1 << 20)
            stack.callback(target_writer.transport.abort)
            forward, back = asyncio.Queue(), asyncio.Queue()
            steps = (
                self._read(reader, forward, counted=False),
                self._read(target_reader, back, counted=True),
                self._write(forward, target_writer),
                self._write(back, writer),
            )
            tasks = [asyncio.create_task(step) for step in steps]
            for task in tasks:
                stack.callback(task.cancel)
            first, _ = await asyncio.wait(tasks[2:], return_when=asyncio.FIRST_COMPLETED)
            if first.pop().result() == "stall":
                for task in tasks:
                    task.cancel()
                await asyncio.Event().wait()

    async def _read(self, reader, queue, counted):
        ending = "cut"
        with contextlib.suppress(OSError):
            while data := await reader.read(1 << 20):
                self.bytes_from_target += counted * len(data)
                if counted and self.goes_down_when and self.goes_down_when():
                    self.is_down, self.goes_down_when = True, None
                    self.plan_fault("cut", after_bytes=0)
                if counted and self.bytes_from_target >= self._fault_at:
                    ending, self._fault_at = self._fault, math.inf
                    self.faults += 1
                    break
                queue.put_nowait((time.monotonic() + self.round_trip_seconds / 2, data))
        queue.put_nowait((0, ending))

    async def _write(self, queue, writer):
        with contextlib.suppress(OSError):
            while True:
                due, data = await queue.get()
                if isinstance(data, str):
                    return data
                await asyncio.sleep(due - time.monotonic())
                while data:
                    rate = self.bytes_per_second
                    size = max(1, int(rate / 20)) if rate else len(data)
                    piece, data = data[:size], data[size:]
                    writer.write(piece)
                    await writer.drain()
                    if rate:
                        await asyncio.sleep(len(piece) / rate)

    async def _close(self):
        self._server.close()
        for connection in self._connections:
            connection.cancel()
        await asyncio.gather(*self._connections)
        await asyncio.sleep(0.01)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        asyncio.run_coroutine_threadsafe(self._close(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
