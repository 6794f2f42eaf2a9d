"""What the pool's scenarios share: a small job that rereads a file three times its RAM.

A loaded machine makes lendfs drop puts and give up on gets, as it should. So these scenarios
read until the device's counts show what they expect, and fail if that never happens.
"""

import time

from harness import KIB, MIB, PAGE, drop_cache, wait_until

LOCAL_MIB, FILE_MIB = 12, 36
FILE_PAGES = FILE_MIB * MIB // PAGE


class Job:
    def __init__(self, lab):
        self.lab = lab
        self.borrower, self.lender = lab.nodes("borrower", "lender")
        self.disk, self.cap = lab.disk(256), lab.cap(LOCAL_MIB)
        self.file = self.add_file("file", FILE_MIB)

    def add_file(self, name, mib):
        file = self.lab.make_file(self.disk.path / name, mib * MIB)
        time.sleep(0.1)  # what is read within a clock tick of a change is rightly not kept
        return file

    def mount(self, **options):
        """The disk is as fast as a peer unless it is slowed, so the fallback is off by default."""
        self.borrower.mount(self.disk.path, **{"fallback": "off", **options})

    def start(self, lend="128M", lend_memory="lazy", **options):
        self.lender.lend(lend, lend_memory=lend_memory)
        self.mount(**options)
        self.borrower.wait_for(self.lender)

    def disk_share(self, file=None, cap=None, **options):
        """Reads, by default one shuffled pass, and returns the share that the device served."""
        options = {"pattern": "shuffle", "block": 16 * KIB, "threads": 4, **options}
        with self.disk.counting() as reads:
            result = self.lab.read(file or self.file, cap or self.cap, **options)
        return reads.pages / result.pages

    def cold_disk_share(self, file=None, **options):
        """The same with nothing in local RAM: all the rest came from the pool."""
        drop_cache(file or self.file)
        return self.disk_share(file, **options)

    def read_until(self, share=0.02, **options):
        """Reads pass after pass, until the device serves at most that share of one."""
        shares = []
        try:
            wait_until(lambda: shares.append(self.disk_share(**options)) or shares[-1] <= share)
        except TimeoutError:
            raise AssertionError(f"the disk's share never fell to {share}: {shares}") from None

    def start_reading(self, **options):
        """Starts random reads in the background, and returns once the lender serves them."""
        hits = self.borrower.count("reads.peer_hits")
        load = self.lab.start_load(self.file, self.cap, pattern="random", threads=4, seconds=600,
                                   **options)
        wait_until(lambda: self.borrower.count("reads.peer_hits") > hits + 100, "peer hits")
        return load
