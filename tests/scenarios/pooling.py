"""What the pool's scenarios share: a small job that rereads a file three times its RAM."""

import time

from harness import KIB, MIB, PAGE, drop_cache, wait_until, within_passes

LOCAL_MIB, FILE_MIB = 12, 36
FILE_PAGES = FILE_MIB * MIB // PAGE


class Job:
    def __init__(self, lab):
        self.lab = lab
        self.borrower, self.lender = lab.nodes("borrower", "lender")
        self.disk, self.cap = lab.slow_disk(256), lab.cap(LOCAL_MIB)
        self.file = self.add_file("file", FILE_MIB)

    def add_file(self, name, mib):
        file = self.lab.make_file(self.disk.path / name, mib * MIB)
        time.sleep(0.1)  # what is read within a clock tick of a change is rightly not kept
        return file

    def mount(self, **options):
        self.borrower.mount(self.disk.path, **options)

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
        """Reads a few passes, until the device serves at most that share of one."""
        def is_low():
            served = self.disk_share(**options)
            print("the disk's share:", served)
            return served <= share

        within_passes(is_low, f"the disk's share to fall to {share}")

    def start_reading(self, **options):
        """Starts random reads in the background, and returns once the lender serves them."""
        hits = self.borrower.count("reads.peer_hits")
        load = self.lab.start_load(self.file, self.cap, pattern="random", threads=4, seconds=600,
                                   **options)
        wait_until(lambda: self.borrower.count("reads.peer_hits") > hits + 100, "peer hits")
        return load
