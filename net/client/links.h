/* net/client/links.h: the state of the link to each peer, and calls over those that are up.
 * Ownership: a session lasts until its link has dropped it and its last call has finished.
 * Threads: the connector, or whoever has paused it, changes a link. Any may read it or call it. */
#pragma once

#include "net/client/bulk_lanes.h"

enum { CAUSE_BYTES = 256 };

struct link_session {
	atomic_uint references;
	const struct transport *transport;
	struct channel *lanes[RPC_LANES];
	struct bulk_lanes bulk;
};

struct peer_link {
	/* Changed under `lock`. */
	struct net_peer_info peer; /* its name is empty while the peer id is unused */
	uint64_t incarnation;	   /* differs for each node that takes a peer id */

	atomic_bool wanted;	      /* it should be open */
	atomic_bool visited;	      /* it should be open for now, for net_visitor_rpc alone */
	atomic_bool prompted;	      /* the peer has shown itself: try it now */
	atomic_uint_least64_t status; /* its struct rpc_link, packed */

	pthread_mutex_t lock; /* nothing is taken under it */
	struct link_session *session;
	char cause[CAUSE_BYTES];
};

struct links {
	struct peer_link *at; /* by peer id; they never move */
	atomic_uint count;
	uint64_t incarnations;
	struct channel_shared shared; /* its wake_fd wakes the connector */
	pthread_mutex_t wakeup_lock;
	pthread_cond_t changed; /* any link has; under wakeup_lock */
	struct event *wakeup;
};

extern const struct rpc_ops links_rpc_ops, links_visitor_ops; /* `self` is a struct links */

int links_init(struct links *links);
void links_destroy(struct links *links); /* also after a failed init */

/* Makes unused links, until there are this many. */
void links_extend(struct links *links, unsigned count);

/* Gives the link to `peer`, whose name is empty to leave it unused. */
void link_assign(struct links *links, struct peer_link *link, const struct net_peer_info *peer);

/* As net_prompt. */
void links_prompt(struct links *links, const char *name, const char *host);

/* Takes the caller's reference to the session. */
void link_set_up(struct links *links, struct peer_link *link, struct link_session *session);

/* Drops the session, if there is one, and fails its calls. */
void link_set_down(struct links *links, struct peer_link *link, enum link_state state,
		   const char *cause);

enum link_state link_state(const struct peer_link *link);
void link_cause(struct peer_link *link, char *out, size_t size);

struct link_session *session_create(struct links *links, const struct transport *transport);
void session_release(struct link_session *session); /* accepts NULL */
