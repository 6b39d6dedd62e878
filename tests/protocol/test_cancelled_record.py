"""A batch may be deleted, and its journal closed, while Bob is writing to it."""

import asyncio
import gc
import threading

from ends import KeepingJournal

from bob_service.protocol.conversation import record


def test_a_write_that_fails_after_its_batch_was_cancelled_logs_no_traceback():
    may_fail, complaints = threading.Event(), []

    class ClosedJournal(KeepingJournal):
        def put(self, records):
            may_fail.wait()
            raise OSError

    async def cancel_a_write():
        asyncio.get_running_loop().set_exception_handler(lambda _, context: complaints.append(context["message"]))
        task = asyncio.create_task(record(ClosedJournal(), {}))
        await asyncio.sleep(0)
        task.cancel()
        await asyncio.sleep(0.01)
        may_fail.set()
        await asyncio.wait([task])
        return task.cancelled()

    assert asyncio.run(cancel_a_write())
    gc.collect()
    assert not complaints
