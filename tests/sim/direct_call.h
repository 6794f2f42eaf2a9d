/* tests/sim/direct_call.h: calls a service with no network between, for simulations and unit tests.
 */
#pragma once

#include <errno.h>

#include "net/rpc.h"

/* What a server would have. One call at a time may use them. */
struct call_buffers {
	uint64_t request[RPC_BULK_MAX / 8], head[RPC_HEAD_MAX / 8], bulk[RPC_BULK_MAX / 8];
};

/* Serves a request, and leaves its reply in `buffers`, to be ended by one of the next two. */
static inline int direct_serve(const struct rpc_service *service, const struct rpc_client *client,
			       uint16_t type, struct rpc_message request,
			       struct call_buffers *buffers, struct rpc_message *served)
{
	if (request.part_count) {
		rpc_gather(&request, buffers->request);
		request.bulk = buffers->request;
		request.part_count = 0;
	}
	*served = (struct rpc_message){ .head = buffers->head, .bulk = buffers->bulk };
	return service->serve(service->self, client, type, &request, served);
}

static inline void direct_release(const struct rpc_service *service,
				  const struct rpc_message *served)
{
	if (served->part_count)
		service->release(service->self, served);
}

/* Gives the caller its reply, as a channel would, and releases it. */
static inline int direct_deliver(const struct rpc_service *service,
				 const struct rpc_message *served, struct rpc_message *reply)
{
	bool fits =
		served->head_bytes <= reply->head_bytes && served->bulk_bytes <= reply->bulk_bytes;
	struct iovec parts[RPC_PARTS_MAX];
	unsigned count = fits ? rpc_bulk_range(served, 0, served->bulk_bytes, parts) : 0;
	for (size_t i = 0, done = 0; i < count; done += parts[i++].iov_len)
		rpc_scatter(reply, done, parts[i].iov_base, parts[i].iov_len);
	if (fits && served->head_bytes)
		memcpy(reply->head, served->head, served->head_bytes);
	direct_release(service, served);
	if (!fits)
		return -EMSGSIZE;
	reply->head_bytes = served->head_bytes;
	reply->bulk_bytes = served->bulk_bytes;
	return 0;
}

static inline int direct_call(const struct rpc_service *service, const struct rpc_client *client,
			      struct rpc_call *call, struct call_buffers *buffers)
{
	struct rpc_message served;
	return direct_serve(service, client, call->type, call->request, buffers, &served)
		       ?: direct_deliver(service, &served, &call->reply);
}
