/* net/transport/sg_list.h: bytes on their way out, which a stream may take a few at a time. */
#pragma once

#include <errno.h>

#include "net/transport/transport.h"

struct parts {
	struct iovec *next;
	unsigned count; /* 0 once all is sent */
};

static inline void parts_add(struct parts *parts, void *bytes, size_t length)
{
	if (length)
		parts->next[parts->count++] = (struct iovec){ bytes, length };
}

static inline void parts_consume(struct parts *parts, size_t bytes)
{
	while (parts->count && bytes >= parts->next->iov_len) {
		bytes -= parts->next->iov_len;
		parts->next++;
		parts->count--;
	}
	if (parts->count) {
		parts->next->iov_base = (char *)parts->next->iov_base + bytes;
		parts->next->iov_len -= bytes;
	}
}

/* 0 once all is sent, -EAGAIN if the stream is full, or why it ended. */
static inline int parts_send(struct parts *parts, struct stream *stream)
{
	while (parts->count) {
		ssize_t sent = stream->transport->send(stream, parts->next, parts->count);
		if (sent < 0)
			return (int)sent;
		parts_consume(parts, (size_t)sent);
	}
	return 0;
}
