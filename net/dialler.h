/* net/dialler.h: the thread that opens links, notices when they fail, and opens them again.
 * It never waits for any one peer. */
#pragma once

#include "net/handshake.h"
#include "net/links.h"

/* What these point at outlives the dialler. */
struct dialler_options {
	struct links *links;
	const struct identity *identity;
	const struct addresses *sources; /* for RDMA connections; may be empty */
	bool rdma, tcp;			 /* which it may use; RDMA is preferred */
};

struct dialler;

int dialler_start(const struct dialler_options *options, struct dialler **out);
void dialler_stop(struct dialler *dialler); /* lowers every link, and frees; accepts NULL */
