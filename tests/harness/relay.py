"""A TCP relay on loopback that delays, partitions, cuts and corrupts a link.

It runs this file as a process of its own, steered by JSON lines on its standard input, so
that it keeps going while a test is blocked in a read.
"""

import asyncio
import contextlib
import json
import subprocess
import sys
import time
from typing import Any


class Relay:
    def __init__(self, process: "subprocess.Popen[str]", port: int) -> None:
        self.process = process
        self.port = port
        self._ask()

    def delay(self, milliseconds: float) -> None:
        """Adds this much to each round trip."""
        self._ask(delay=milliseconds / 1000)

    def partition(self) -> None:
        """Holds all traffic, and closes nothing."""
        self._ask(partitioned=True)

    def corrupt(self, every: int, replies: bool = True, requests: bool = False) -> None:
        """Flips one bit in each `every` bytes. Replies are what the target sends."""
        self._ask(corrupt={"replies": every * replies, "requests": every * requests})

    def cut(self) -> None:
        """Drops the connections that are open now."""
        self._ask(cut=True)

    def heal(self) -> None:
        self._ask(delay=0, partitioned=False, corrupt={"replies": 0, "requests": 0})

    def counts(self) -> dict[str, int]:
        """Bytes of "requests" and "replies" passed on, bits "flipped", "connections" accepted."""
        return self._ask()

    def _ask(self, **settings: Any) -> dict[str, int]:
        assert self.process.stdin and self.process.stdout
        print(json.dumps(settings), file=self.process.stdin, flush=True)
        counts: dict[str, int] = json.loads(self.process.stdout.readline())
        return counts


class _Server:
    def __init__(self, target_port: int) -> None:
        self.target_port = target_port
        self.delay = 0.0
        self.corrupt = {"replies": 0, "requests": 0}
        self.connected = asyncio.Event()
        self.connected.set()
        self.writers: set[asyncio.StreamWriter] = set()
        self.counts = dict.fromkeys(("requests", "replies", "flipped", "connections"), 0)

    def apply(self, settings: dict[str, Any]) -> None:
        self.delay = settings.get("delay", self.delay)
        self.corrupt = settings.get("corrupt", self.corrupt)
        if settings.get("partitioned"):
            self.connected.clear()
        elif "partitioned" in settings:
            self.connected.set()
        if settings.get("cut"):
            for writer in self.writers:
                writer.transport.abort()

    def damage(self, data: bytes, direction: str) -> bytes:
        every, passed = self.corrupt[direction], self.counts[direction]
        self.counts[direction] += len(data)
        if not every:
            return data
        damaged = bytearray(data)
        for index in range(every - 1 - passed % every, len(data), every):
            damaged[index] ^= 0x10
            self.counts["flipped"] += 1
        return bytes(damaged)

    async def pump(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter,
                   direction: str) -> None:
        queue: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue(256)

        async def receive() -> None:
            with contextlib.suppress(OSError):
                while data := await reader.read(1 << 18):
                    delay = self.delay if direction == "replies" else 0
                    await queue.put((time.monotonic() + delay, data))
            await queue.put((0, b""))

        receiving = asyncio.create_task(receive())
        self.writers.add(writer)
        with contextlib.suppress(OSError):
            while True:
                due, data = await queue.get()
                await asyncio.sleep(due - time.monotonic())
                await self.connected.wait()
                if not data:
                    break
                writer.write(self.damage(data, direction))
                await writer.drain()
        receiving.cancel()
        self.writers.discard(writer)
        writer.close()

    async def join(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.counts["connections"] += 1
        try:
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.target_port)
        except OSError:
            writer.close()
            return
        await asyncio.gather(self.pump(reader, far_writer, "requests"),
                             self.pump(far_reader, writer, "replies"))


async def _serve(port: int, target_port: int) -> None:
    server = _Server(target_port)
    await asyncio.start_server(server.join, "127.0.0.1", port)
    while line := await asyncio.to_thread(sys.stdin.readline):
        server.apply(json.loads(line))
        print(json.dumps(server.counts), flush=True)


if __name__ == "__main__":
    asyncio.run(_serve(int(sys.argv[1]), int(sys.argv[2])))
