/* net/transport/sg_list.h: a scatter-gather list, which a stream may take a few bytes at a time. */
#pragma once

#include <errno.h>

#include "net/transport/transport.h"

struct sg_list {
	struct iovec *next;
	unsigned count; /* 0 once all is sent */
};

static inline void sg_list_add(struct sg_list *list, void *bytes, size_t length)
{
	if (length)
		list->next[list->count++] = (struct iovec){ bytes, length };
}

/* `length` bytes of a message's bulk, from `offset` on. */
static inline void sg_list_add_bulk(struct sg_list *list, const struct rpc_message *message,
				    size_t offset, size_t length)
{
	list->count += rpc_bulk_range(message, offset, length, list->next + list->count);
}

static inline void sg_list_consume(struct sg_list *list, size_t bytes)
{
	while (list->count && bytes >= list->next->iov_len) {
		bytes -= list->next->iov_len;
		list->next++;
		list->count--;
	}
	if (list->count) {
		list->next->iov_base = (char *)list->next->iov_base + bytes;
		list->next->iov_len -= bytes;
	}
}

/* Copies what is left to `buffer`, which takes its place. */
static inline void sg_list_move(struct sg_list *list, void *buffer)
{
	char *end = buffer;
	for (unsigned i = 0; i < list->count; i++)
		end = mempcpy(end, list->next[i].iov_base, list->next[i].iov_len);
	list->count = 0;
	sg_list_add(list, buffer, (size_t)(end - (char *)buffer));
}

/* 0 once all is sent, -EAGAIN if the stream is full, or why it ended. */
static inline int sg_list_send(struct sg_list *list, struct stream *stream)
{
	while (list->count) {
		ssize_t sent = stream->transport->send(stream, list->next, list->count);
		if (sent < 0)
			return (int)sent;
		sg_list_consume(list, (size_t)sent);
	}
	return 0;
}
