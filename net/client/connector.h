/* net/client/connector.h: the thread that opens links, notices when they fail, and opens them
 * again. It never waits for any one peer. */
#pragma once

#include "net/client/links.h"
#include "net/protocol/handshake.h"

/* What these point at outlives the dialler. */
struct dialler_options {
	struct links *links;
	const struct identity *identity;
	const struct addresses *sources; /* for RDMA connections; may be empty */
	bool rdma, tcp;			 /* which it may use; RDMA is preferred */
};

struct dialler;

int dialler_start(const struct dialler_options *options, struct dialler **out);

/* Between these two its thread stands still, and the caller may change links and sources. */
void dialler_pause(struct dialler *dialler);
void dialler_resume(struct dialler *dialler);

/* While it is paused: hangs up without a word in the log, and starts afresh if the link is wanted.
 */
void dialler_forget(struct dialler *dialler, unsigned place);

/* While it is paused: reopens the links whose secret the identity no longer accepts. */
void dialler_expel(struct dialler *dialler);

void dialler_stop(struct dialler *dialler); /* lowers every link, and frees; accepts NULL */
