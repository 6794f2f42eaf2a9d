/* common/control/ioctl.h: the ioctls by which lendfsctl warms, evicts, locates and times the pages
 * of a regular file that it has open for reading. Having opened the file is all the authority that
 * they need, and each does a bounded amount of work.
 *
 * A command's number holds the size of its argument, so a layout that changes is a new command,
 * and a daemon of another release refuses it with ENOTTY. */
#pragma once

#include <stdint.h>
#include <sys/ioctl.h>

enum { IOCTL_TYPE = 0xd7, IOCTL_WARM_PAGES = 64, IOCTL_MAP_PAGES = 1024, IOCTL_MAP_PEERS = 32 };

/* The pool, in pages, as this caller could use it. */
struct ioctl_pool {
	uint64_t room;	  /* free */
	uint64_t reach;	  /* free, or held by pages that warming could displace */
	uint64_t unfreed; /* evicted, but their lenders have yet to hear of it */
	uint32_t lenders; /* those that take pages now */
	uint32_t slow;	  /* those of them that the backing store beats */
	uint32_t down, unasked;
	uint32_t shared; /* 1 in a volume */
	uint32_t capped; /* 1 if a class's maximum may hold pages back */
};

struct ioctl_peer {
	uint32_t number; /* given */
	char name[64], transport[12];
};

enum ioctl_refusal {
	IOCTL_ACCEPTED,
	IOCTL_NOT_YET,	 /* the file has just changed, or the daemon is busy */
	IOCTL_NO_LENDER, /* none takes pages at the moment */
	IOCTL_ASTRAY,	 /* a lender failed, or a write overtook the pages */
	IOCTL_DECLINED,
	IOCTL_UNPOOLABLE, /* the file is never pooled */
};

/* The caller gives `first` and `count`. The daemon lowers the count to what it has dealt with. */
struct ioctl_range {
	uint64_t first;
	uint32_t count;
	uint32_t refusal; /* why warming left some out */
	uint64_t found;	  /* warm: bit N if page N was pooled already. Evict: how many were */
	uint64_t loaded;  /* warm: bit N if a lender has now acknowledged page N */
};

/* The caller gives `first` and `count`, which the daemon may lower. */
struct ioctl_map {
	uint64_t first;
	uint32_t count;
	uint32_t unanswered;		       /* pages whose home could not be asked */
	uint64_t pooled[IOCTL_MAP_PAGES / 64]; /* a bit for each page */
	struct ioctl_holding {
		uint16_t peer;	/* a number for IOCTL_PEER */
		uint16_t pages; /* 0 after the last */
	} holdings[IOCTL_MAP_PEERS];
};

/* The parts of one hit, in nanoseconds. */
struct ioctl_timing {
	uint64_t page;	   /* given */
	uint64_t fetch_ns; /* all of it; 0 if it was no hit */
	uint64_t trip_ns;  /* a bare round trip to the same lender, with a page in the reply */
	uint64_t open_ns;  /* decrypting and verifying a page */
	uint32_t peer;
	uint32_t one_sided;
};

/* Where the O_DIRECT reads of one descriptor go. Usually the mount's `outside_changes` decides. */
enum ioctl_source { IOCTL_FROM_USUAL, IOCTL_FROM_POOL, IOCTL_FROM_STORE };

struct ioctl_stream {
	uint32_t source; /* given */
	uint32_t padding;
	uint64_t
		peer_hits; /* pages that the descriptor has had from the pool since it chose that */
};

#define IOCTL_NOTHING _IO(IOCTL_TYPE, 0)
#define IOCTL_POOL _IOR(IOCTL_TYPE, 1, struct ioctl_pool)
#define IOCTL_PEER _IOWR(IOCTL_TYPE, 2, struct ioctl_peer)
#define IOCTL_WARM _IOWR(IOCTL_TYPE, 3, struct ioctl_range)
#define IOCTL_EVICT _IOWR(IOCTL_TYPE, 4, struct ioctl_range)
#define IOCTL_MAP _IOWR(IOCTL_TYPE, 5, struct ioctl_map)
#define IOCTL_TIME _IOWR(IOCTL_TYPE, 6, struct ioctl_timing)
#define IOCTL_STREAM _IOWR(IOCTL_TYPE, 7, struct ioctl_stream)
