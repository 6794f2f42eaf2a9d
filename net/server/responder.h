/* net/server/responder.h: the serving end of one proved connection: requests in, replies out.
 * It never waits, and holds a buffer only while a request is incomplete or a reply is unsent.
 * Threads: one at a time, which also owns the spares. */
#pragma once

#include "net/protocol/handshake.h"

enum { SPARES_MAX = 2 };

/* The buffers that one thread's responders share. All zeros is empty. */
struct spares {
	struct spare_stack {
		void *at[SPARES_MAX];
		unsigned count;
	} requests, replies;
};

void spares_destroy(struct spares *spares);

struct responder {
	struct caller caller;
	char name[NET_NAME_MAX + 1];
	struct signer opener, sealer;
	struct requests *requests;
	struct replies *replies;
	bool streaming; /* its last reply had the size of a window that is read ahead */
};

/* The stream stays the caller's to close. */
int responder_init(struct responder *responder, struct stream *stream,
		   const struct handshake *handshake);
void responder_destroy(struct responder *responder); /* also after a failed init */

enum turn {
	TURN_IDLE,   /* nothing could be done */
	TURN_WORKED, /* and the stream will tell when there is more */
	TURN_MORE,   /* requests that have already arrived wait for the next turn */
};

/* Serves what has arrived, and answers with one send. An enum turn, or why the connection ended. */
int responder_turn(struct responder *responder, const struct rpc_service *service,
		   struct spares *spares);

/* WANT_SEND while replies are stuck, when no more requests are taken; else WANT_RECEIVE. */
unsigned responder_wants(const struct responder *responder);
