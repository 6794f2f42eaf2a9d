#include "tests/sim/network_state.h"

#include <errno.h>
#include <string.h>

#include "tests/sim/direct_call.h"

uint64_t network_waited;
unsigned network_calls_open;
uint64_t network_calls_failed;

/* Kept in a call from its start to its finish. */
struct call_progress {
	uint64_t session, ready_at;
	int status;
};

struct late_request {
	struct list link;
	uint16_t type;
	struct rpc_message message;
	uint8_t bytes[];
};

/* ---- Windows ---- */

static int expose(const struct rpc_client *client, void *memory, size_t bytes,
		  struct rpc_window **window, struct rpc_remote *out)
{
	const struct link *link = container_of(client, struct link, client);
	if (strikes(FAULT_MEMORY))
		return -ENOMEM;
	if (!*window) {
		*window = take_memory(sizeof(**window));
		**window = (struct rpc_window){ .link = link, .memory = memory, .bytes = bytes };
		list_append(&link->host->windows, &(*window)->in_host);
	}
	require((*window)->link == link && (*window)->memory == memory,
		"a window was opened to a second borrower, or on other memory");
	if ((*window)->session != link->session) {
		(*window)->session = link->session;
		(*window)->key = (uint32_t)random_next(&world.random);
	}
	*out = (struct rpc_remote){ .address = (uint64_t)(*window)->key * GIB,
				    .key = (*window)->key,
				    .bytes = (uint32_t)bytes };
	return 0;
}

static void revoke_window(struct rpc_window *window)
{
	list_remove(&window->in_host);
	return_memory(window);
}

const struct rpc_exposer fake_exposer = { expose, revoke_window };

static const uint8_t *resolve(const struct link *link, const struct rpc_remote *remote)
{
	list_for_each (at, &link->host->windows) {
		const struct rpc_window *window = container_of(at, struct rpc_window, in_host);
		uint64_t offset = remote->address - (uint64_t)window->key * GIB;
		if (window->key == remote->key && window->link == link &&
		    window->session == link->session && offset <= window->bytes &&
		    remote->bytes <= window->bytes - offset)
			return window->memory + offset;
	}
	return NULL;
}

static int read_one_sided(const struct link *link, struct rpc_call *call)
{
	size_t done = 0;
	for (unsigned i = 0; i < call->read_count; done += call->reads[i++].bytes) {
		require(done + call->reads[i].bytes <= call->reply.bulk_bytes,
			"one-sided reads overrun their buffer");
		const uint8_t *memory = resolve(link, &call->reads[i]);
		if (!memory)
			return -ECONNRESET;
		rpc_scatter(&call->reply, done, memory, call->reads[i].bytes);
	}
	call->reply.head_bytes = 0;
	call->reply.bulk_bytes = done;
	return 0;
}

/* ---- Damage ---- */

static void copy(void *to, const void *from, size_t bytes)
{
	if (bytes)
		memcpy(to, from, bytes);
}

static struct remembered *remembered(const struct link *link, uint64_t name)
{
	return &link->endpoint->puts[mix64(name) % REMEMBERED_PUTS];
}

/* A bulk in one piece, to be looked at or changed. */
static uint8_t *flatten(const struct rpc_message *message)
{
	static uint8_t bulk[RPC_BULK_MAX];
	rpc_gather(message, bulk);
	return bulk;
}

static void remember_puts(const struct link *link, const struct rpc_message *request)
{
	size_t count = request->bulk_bytes / run_bytes(1, 1);
	const uint8_t *run = flatten(request);
	const struct page_ref *refs =
		(const struct page_ref *)((char *)request->head + request->head_bytes) - count;
	for (size_t i = 0; i < count; i++) {
		struct remembered *put = remembered(link, refs[i].name);
		if (put->name && (put->name == refs[i].name || !one_in(8)))
			continue;
		put->name = refs[i].name;
		memcpy(&put->seal, run + run_bytes(i, 0), sizeof(put->seal));
		memcpy(put->page, run + run_bytes(count, i), PAGE_BYTES);
	}
}

/* An old page has a tag that was good once, so only the hash can tell. */
static void answer_with_old_puts(const struct link *link, struct rpc_call *call)
{
	const struct page_ref *refs = call->request.head;
	size_t count = call->request.head_bytes / sizeof(*refs);
	for (size_t i = 0; i < count && run_bytes(count, count) == call->reply.bulk_bytes; i++) {
		const struct remembered *put = remembered(link, refs[i].name);
		if (put->name != refs[i].name)
			continue;
		rpc_scatter(&call->reply, run_bytes(i, 0), &put->seal, sizeof(put->seal));
		rpc_scatter(&call->reply, run_bytes(count, i), put->page, PAGE_BYTES);
	}
}

/* The first page of a run that has them all changes places with the last, seal and all. */
static void swap_ends(const struct rpc_message *message, size_t count)
{
	const uint8_t *run = flatten(message);
	for (size_t to = 0; to < count; to += count - 1) {
		size_t from = count - 1 - to;
		rpc_scatter(message, run_bytes(to, 0), run + run_bytes(from, 0), run_bytes(1, 0));
		rpc_scatter(message, run_bytes(count, to), run + run_bytes(count, from),
			    PAGE_BYTES);
	}
}

/* The real network authenticates heads, but the peer that made one may have a bug. */
static void damage(struct rpc_message *message)
{
	size_t count = message->bulk_bytes / run_bytes(1, 1);
	if (count > 1 && strikes(FAULT_SWAP))
		swap_ends(message, count);
	bool in_head = !message->bulk_bytes || one_in(4);
	size_t *bytes = in_head ? &message->head_bytes : &message->bulk_bytes;
	if (*bytes && strikes(FAULT_CORRUPT)) {
		uint64_t bit = draw(*bytes * 8);
		struct iovec byte = { .iov_base = message->head };
		if (in_head)
			byte.iov_base = (uint8_t *)message->head + bit / 8;
		else
			rpc_bulk_range(message, bit / 8, 1, &byte);
		*(uint8_t *)byte.iov_base ^= 1U << bit % 8;
	}
	if (*bytes && strikes(FAULT_CUT))
		*bytes = draw(*bytes);
}

/* ---- Requests ---- */

static bool can_deliver(const struct link *link)
{
	return link->state == LINK_UP && !link->partitioned && !link->host->frozen;
}

/* Serves a request, and gives `call` the reply if it is still waiting. */
static int serve(struct link *link, uint16_t type, const struct rpc_message *request,
		 struct rpc_call *call)
{
	static struct call_buffers buffers[DEPTH_MAX + 1];
	struct rpc_message reply;
	struct host *host = link->host;
	host->busy++;
	link->busy++;
	int err = direct_serve(&host->service, &link->client, type, *request, &buffers[world.depth],
			       &reply);
	note("serve", type, reply.head_bytes, reply.bulk_bytes);
	if (!err && reply.part_count) /* others go on while the parts are being sent */
		preempt(2);
	if (!err && call)
		err = direct_deliver(&host->service, &reply, &call->reply);
	else if (!err)
		direct_release(&host->service, &reply);
	link->busy--;
	host->busy--;
	return err;
}

static void send_late(struct link *link, const struct rpc_call *call)
{
	const struct rpc_message *request = &call->request;
	struct late_request *late =
		take_memory(sizeof(*late) + request->head_bytes + request->bulk_bytes);
	late->type = call->type;
	late->message = (struct rpc_message){ .head = late->bytes,
					      .bulk = late->bytes + request->head_bytes,
					      .head_bytes = request->head_bytes,
					      .bulk_bytes = request->bulk_bytes };
	copy(late->message.head, request->head, request->head_bytes);
	rpc_gather(request, late->message.bulk);
	damage(&late->message);
	list_append(&link->late, &late->link);
}

void link_deliver_late(struct link *link)
{
	while (can_deliver(link) && !list_empty(&link->late)) {
		struct late_request *late = list_first(&link->late, struct late_request, link);
		list_remove(&late->link);
		serve(link, late->type, &late->message, NULL);
		return_memory(late);
	}
}

void link_discard_late(struct link *link)
{
	list_for_each (at, &link->late)
		return_memory(container_of(at, struct late_request, link));
	list_init(&link->late);
}

/* Makes the call happen, if it is going to. Only the time of its reply is left for the finish. */
static struct call_progress perform(struct link *link, struct rpc_call *call)
{
	struct call_progress progress = { .session = link->session, .ready_at = NEVER };
	if (call->read_count) {
		if (link->partitioned) /* a frozen host's memory can still be read */
			return progress;
		progress.status = read_one_sided(link, call);
	} else {
		link_deliver_late(link);
		if (link->session != progress.session || link->state != LINK_UP)
			return progress;
		if (!can_deliver(link) || strikes(FAULT_LATE)) {
			send_late(link, call);
			return progress;
		}
		if (strikes(FAULT_DOUBLE))
			send_late(link, call);
		progress.status = serve(link, call->type, &call->request, call);
	}

	progress.ready_at = world.now + link->host->latency;
	if (strikes(FAULT_LATE))
		progress.ready_at += draw(100 * MILLISECOND);
	if (!progress.status && call->type == MESSAGE_GET && strikes(FAULT_STALE))
		answer_with_old_puts(link, call);
	if (!progress.status)
		damage(&call->reply);
	return progress;
}

/* ---- The table ---- */

static struct link *link_to(void *self, unsigned peer)
{
	struct endpoint *endpoint = self;
	require(peer <= HOSTS_MAX && endpoint->links[peer].host, "there is no peer %u", peer);
	return &endpoint->links[peer];
}

static struct rpc_link describe(void *self, unsigned peer)
{
	const struct link *link = link_to(self, peer);
	return (struct rpc_link){ link->state, link->state == LINK_UP ? "tcp" : "none",
				  link->host->one_sided, link->session };
}

static void open_link(void *self, unsigned peer)
{
	struct link *link = link_to(self, peer);
	if (link->state == LINK_IDLE)
		link->state = LINK_DOWN;
}

static void watch(void *self, struct event *wakeup)
{
	((struct endpoint *)self)->wakeup = wakeup;
}

static void check_wait(uint64_t deadline)
{
	require(!world.locks_held, "hang: a peer is waited for with a lock held");
	require(deadline <= world.now + 2 * SECOND, "hang: a deadline is over 2 s away");
}

static int start(void *self, struct rpc_call *call, uint64_t deadline)
{
	check_wait(deadline);
	require(call->request.head_bytes <= RPC_HEAD_MAX &&
			call->request.bulk_bytes <= RPC_BULK_MAX &&
			call->read_count <= RPC_READS_MAX,
		"a request is too large for the network");
	struct link *link = link_to(self, call->peer);
	if (link->state != LINK_UP)
		return -ENOTCONN;
	if (call->request.bulk_bytes && world.fault_odds[FAULT_STALE])
		remember_puts(link, &call->request);
	struct call_progress progress = perform(link, call);
	memcpy(call->opaque, &progress, sizeof(progress));
	network_calls_open++;
	return 0;
}

static int await(struct link *link, const struct rpc_call *call, uint64_t deadline)
{
	struct call_progress progress;
	memcpy(&progress, call->opaque, sizeof(progress));
	preempt(2);
	if (progress.status == -ECONNRESET && link->session == progress.session)
		link_break(link);
	if ((link->state != LINK_UP || link->session != progress.session) &&
	    progress.ready_at > world.now)
		return -ECONNRESET;

	uint64_t until = max_u64(world.now, min_u64(progress.ready_at, deadline));
	network_waited += until - world.now;
	world.now = until;
	return progress.ready_at <= until ? progress.status : -ETIMEDOUT;
}

static int finish(void *self, struct rpc_call *call, uint64_t deadline)
{
	check_wait(deadline);
	require(network_calls_open, "a call was finished that was not started");
	network_calls_open--;
	int err = await(link_to(self, call->peer), call, deadline);
	network_calls_failed += err != 0;
	return err;
}

void network_sleep(uint64_t ns)
{
	require(!world.locks_held, "hang: a reader sleeps with a lock held");
	preempt(2);
	network_waited += ns;
	world.now += ns;
}

static void await_link(void *self, unsigned peer, struct rpc_link seen, uint64_t deadline)
{
	(void)self, (void)peer, (void)seen;
	network_sleep(min_u64(less(deadline, world.now), MILLISECOND));
}

const struct rpc_ops fake_ops = { describe, open_link, watch, await_link, start, finish };
