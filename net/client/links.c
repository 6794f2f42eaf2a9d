#include "net/client/links.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>

#include "base/clock.h"
#include "base/poller.h"
#include "base/reserve.h"

#define SILENCE_MAX (10 * SECOND)

/* A link's status holds the state, the transport, and the number of the session. */
enum { STATUS_STATE = 3, STATUS_RDMA = 4, STATUS_LOCAL = 8, STATUS_SESSION = 16 };

/* What a call holds from start to finish. Lives in rpc_call.opaque. */
struct __attribute__((may_alias)) call_route {
	struct link_session *session;
	struct bulk_lane *bulk; /* NULL on one of the session's own lanes */
	bool large;
};

_Static_assert(offsetof(struct rpc_call, opaque[CALL_OWNER_WORD]) + sizeof(struct call_route) <=
		       sizeof(struct rpc_call),
	       "it must fit");

struct link_session *session_create(struct links *links, const struct transport *transport)
{
	struct link_session *session =
		aligned_alloc(_Alignof(struct link_session), sizeof(*session));
	if (!session)
		return NULL;
	*session = (struct link_session){ .references = 1, .transport = transport };
	bulk_lanes_init(&session->bulk, &links->shared, transport);
	return session;
}

void session_release(struct link_session *session)
{
	if (!session || --session->references)
		return;
	for (unsigned lane = 0; lane < RPC_LANES; lane++)
		channel_destroy(session->lanes[lane]);
	free(session);
}

int links_init(struct links *links)
{
	*links = (struct links){ .shared.wake_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK) };
	links->shared.silence_max = SILENCE_MAX;
	int err = links->shared.wake_fd < 0 ? -errno : 0;
	pthread_mutex_init(&links->wakeup_lock, NULL);
	pthread_cond_init(&links->changed, NULL);
	links->at = reserve_array(RPC_PEER_IDS_MAX, sizeof(*links->at));
	return links->at ? err : -ENOMEM;
}

void links_destroy(struct links *links)
{
	for (unsigned i = 0; i < links->count; i++)
		pthread_mutex_destroy(&links->at[i].lock);
	reserve_free(links->at, RPC_PEER_IDS_MAX, sizeof(*links->at));
	pthread_mutex_destroy(&links->wakeup_lock);
	close_if_open(links->shared.wake_fd);
}

void links_extend(struct links *links, unsigned count)
{
	for (; links->count < count; links->count++) {
		struct peer_link *link = &links->at[links->count];
		pthread_mutex_init(&link->lock, NULL);
		link->status = LINK_DOWN;
	}
}

void link_assign(struct links *links, struct peer_link *link, const struct net_peer_info *peer)
{
	pthread_mutex_lock(&link->lock);
	if (!link->peer.name[0] && peer->name[0]) {
		/* So that no answer from the id's last node is taken for this one's. */
		link->status += link->incarnation ? STATUS_SESSION : 0;
		link->incarnation = ++links->incarnations;
		link->wanted = false;
	}
	link->peer = *peer;
	pthread_mutex_unlock(&link->lock);
}

enum link_state link_state(const struct peer_link *link)
{
	return (enum link_state)(link->status & STATUS_STATE);
}

void link_cause(struct peer_link *link, char *out, size_t size)
{
	pthread_mutex_lock(&link->lock);
	snprintf(out, size, "%s", link->cause);
	pthread_mutex_unlock(&link->lock);
}

void links_prompt(struct links *links, const char *name, const char *host)
{
	for (unsigned i = 0; i < links->count; i++) {
		struct peer_link *link = &links->at[i];
		if (link_state(link) == LINK_UP)
			continue;
		pthread_mutex_lock(&link->lock);
		/* One of many behind a DNS name is known here by its address. */
		bool meant = !strcmp(link->peer.name, name) ||
			     (strchr(link->peer.name, '@') && !strcmp(link->peer.host, host));
		pthread_mutex_unlock(&link->lock);
		if (meant) {
			link->prompted = true;
			eventfd_write(links->shared.wake_fd, 1);
		}
	}
}

static void signal_watcher(struct links *links)
{
	pthread_mutex_lock(&links->wakeup_lock);
	if (links->wakeup)
		event_signal(links->wakeup);
	pthread_cond_broadcast(&links->changed);
	pthread_mutex_unlock(&links->wakeup_lock);
}

/* Returns the session that the link had. */
static struct link_session *change(struct links *links, struct peer_link *link,
				   struct link_session *session, uint64_t status, const char *cause)
{
	pthread_mutex_lock(&link->lock);
	struct link_session *before = link->session;
	link->session = session;
	snprintf(link->cause, sizeof(link->cause), "%s", cause);
	bool changed = atomic_exchange(&link->status, status) != status;
	pthread_mutex_unlock(&link->lock);

	if (changed)
		signal_watcher(links);
	return before;
}

static uint64_t session_bits(const struct peer_link *link)
{
	return link->status / STATUS_SESSION * STATUS_SESSION;
}

void link_set_up(struct links *links, struct peer_link *link, struct link_session *session)
{
	uint64_t status = (session_bits(link) + STATUS_SESSION) | LINK_UP;
	if (session->transport == &rdma_transport)
		status |= STATUS_RDMA;
	if (session->transport == &local_transport)
		status |= STATUS_LOCAL;
	change(links, link, session, status, "");
}

void link_set_down(struct links *links, struct peer_link *link, enum link_state state,
		   const char *cause)
{
	struct link_session *session = change(links, link, NULL, session_bits(link) | state, cause);
	for (unsigned lane = 0; session && lane < RPC_LANES; lane++)
		channel_fail(session->lanes[lane], -ECONNRESET);
	session_release(session);
}

static struct rpc_link describe_to_visitor(void *self, unsigned peer)
{
	const struct links *links = self;
	uint64_t status = peer < links->count ? links->at[peer].status : LINK_DOWN;
	const struct transport *transport = status & STATUS_RDMA    ? &rdma_transport
					    : status & STATUS_LOCAL ? &local_transport
								    : &tcp_transport;
	enum link_state state = (enum link_state)(status & STATUS_STATE);
	return (struct rpc_link){
		.state = state,
		.transport = state == LINK_UP ? transport->name : "none",
		.one_sided = transport->read_start != NULL,
		.session = status / STATUS_SESSION,
	};
}

/* Pages that were sent over a visited link would be stranded when it closed. */
static struct rpc_link describe(void *self, unsigned peer)
{
	const struct links *links = self;
	struct rpc_link link = describe_to_visitor(self, peer);
	if (peer < links->count && !links->at[peer].wanted &&
	    (links->at[peer].visited || link.state == LINK_UP))
		return (struct rpc_link){ .state = LINK_IDLE,
					  .transport = "none",
					  .session = link.session };
	return link;
}

static void open_link(void *self, unsigned peer)
{
	struct links *links = self;
	if (peer >= links->count || atomic_exchange(&links->at[peer].wanted, true))
		return;
	eventfd_write(links->shared.wake_fd, 1);
	signal_watcher(links); /* a visitor may have opened it already */
}

static void visit_link(void *self, unsigned peer)
{
	struct links *links = self;
	if (peer < links->count && !atomic_exchange(&links->at[peer].visited, true))
		eventfd_write(links->shared.wake_fd, 1);
}

static void watch(void *self, struct event *wakeup)
{
	struct links *links = self;
	pthread_mutex_lock(&links->wakeup_lock);
	links->wakeup = wakeup;
	pthread_mutex_unlock(&links->wakeup_lock);
}

static void await(void *self, unsigned peer, struct rpc_link seen, uint64_t deadline)
{
	struct links *links = self;
	const struct timespec until = clock_timespec(deadline);
	thread_will_sleep();
	pthread_mutex_lock(&links->wakeup_lock);
	struct rpc_link link = describe(self, peer);
	if (link.state == seen.state && link.session == seen.session)
		pthread_cond_clockwait(&links->changed, &links->wakeup_lock, CLOCK_MONOTONIC,
				       &until);
	pthread_mutex_unlock(&links->wakeup_lock);
}

static struct link_session *hold_session(struct peer_link *link)
{
	pthread_mutex_lock(&link->lock);
	struct link_session *session = link->session;
	if (session)
		session->references++;
	pthread_mutex_unlock(&link->lock);
	return session;
}

static struct call_route *route_of(struct rpc_call *call)
{
	return (struct call_route *)&call->opaque[CALL_OWNER_WORD];
}

static void take_route(struct rpc_call *call, struct link_session *session)
{
	struct call_route *route = route_of(call);
	*route = (struct call_route){ .session = session };
	if (call->lane != RPC_LANE_READS)
		return;
	route->large = call->reply.bulk_bytes >= LARGE_REPLY_BYTES && call->type;
	if (route->large)
		route->bulk = bulk_lane_take(&session->bulk);
	else
		bulk_lanes_note_small(&session->bulk);
	if (route->bulk)
		call->read_count = 0; /* a key opens memory only to the session's own lanes */
}

static struct channel *channel_of(struct rpc_call *call)
{
	const struct call_route *route = route_of(call);
	return route->bulk ? route->bulk->channel : route->session->lanes[call->lane];
}

static void release_route(const struct call_route *route)
{
	if (route->large)
		bulk_lane_return(&route->session->bulk, route->bulk);
	session_release(route->session);
}

static int start(void *self, struct rpc_call *call, uint64_t deadline)
{
	struct links *links = self;
	if (call->peer >= links->count || call->lane >= RPC_LANES)
		return -EINVAL;
	struct link_session *session = hold_session(&links->at[call->peer]);
	if (!session) {
		open_link(links, call->peer);
		return -ENOTCONN;
	}
	take_route(call, session);
	int err = channel_start(channel_of(call), call, deadline);
	if (err)
		release_route(route_of(call));
	return err;
}

static int finish(void *self, struct rpc_call *call, uint64_t deadline)
{
	(void)self;
	int err = channel_finish(channel_of(call), call, deadline);
	release_route(route_of(call));
	return err;
}

const struct rpc_ops links_rpc_ops = {
	.link = describe,
	.open = open_link,
	.watch = watch,
	.await = await,
	.start = start,
	.finish = finish,
};

const struct rpc_ops links_visitor_ops = {
	.link = describe_to_visitor,
	.open = visit_link,
	.start = start,
	.finish = finish,
};
