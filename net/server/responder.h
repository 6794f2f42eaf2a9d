/* net/server/responder.h: the serving end of one proved connection: requests in, replies out.
 * It never waits, and holds a buffer only while a request is incomplete or a reply is unsent.
 * Threads: one at a time, which also owns the buffer cache. */
#pragma once

#include "net/protocol/handshake.h"

enum { BUFFERS_CACHED = 2 };

/* The buffers that one thread's responders share. All zeros is empty. */
struct buffer_cache {
	struct buffer_stack {
		void *at[BUFFERS_CACHED];
		unsigned count;
	} requests, replies;
};

void buffer_cache_destroy(struct buffer_cache *buffers);

struct responder {
	struct stream_client peer;
	char name[NET_NAME_MAX + 1];
	struct signer receive_signer, send_signer;
	struct request_buffer *requests;
	struct reply_batch *replies;
	bool streaming; /* its last reply had the size of a window that is read ahead */
};

/* The stream stays the caller's to close. */
int responder_init(struct responder *responder, struct stream *stream,
		   const struct handshake *handshake);
void responder_destroy(struct responder *responder);

enum turn {
	TURN_IDLE,   /* nothing could be done */
	TURN_WORKED, /* and the stream will tell when there is more */
	TURN_MORE,   /* requests that have already arrived wait for the next turn */
};

/* Serves what has arrived, and answers with one send. An enum turn, or why the connection ended. */
int responder_turn(struct responder *responder, const struct rpc_service *service,
		   struct buffer_cache *buffers);

/* WANT_SEND while replies are stuck, when no more requests are taken; else WANT_RECEIVE. */
unsigned responder_wants(const struct responder *responder);
