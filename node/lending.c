#include "node/lending.h"

#include <errno.h>
#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "node/daemon.h"

/* A holder that is only being restarted gets its port back. */
#define HOLDER_GRACE (2 * SECOND)
#define LOOK_EVERY SECOND
#define RETRY_AFTER (5 * SECOND)

static void follow_listing(struct daemon *daemon)
{
	struct listening *listen = &daemon->settings.listen;
	const struct self *self = &daemon->members.listing.self;
	const struct member *own = &daemon->members.roster.at[OWN_PLACE];
	if (listen->mode == LISTEN_AT)
		return;
	if (self->listen.mode == LISTEN_AT)
		*listen = self->listen;
	else if (self->listen.automatic && own->name[0])
		*listen = (struct listening){ LISTEN_AT, own->address, true };
	else
		return;
	net_set_listen(daemon->net, &(struct net_address){ listen->at.host, listen->at.port });
}

static int take_up(struct daemon *daemon, struct error *why)
{
	int err = net_listen(daemon->net, why);
	if (err)
		return err;
	err = daemon_lend(daemon, why);
	if (err) {
		net_unlisten(daemon->net);
		return err;
	}
	/* Scripts find this node's lending at the configured socket. */
	struct control_socket *socket = &daemon->sockets[SOCKET_CONFIGURED];
	if (daemon->settings.control[0] && socket->fd < 0)
		control_socket_open(socket, daemon->settings.control, daemon->plan.mountpoint, why);
	return 0;
}

uint64_t lending_tend(struct daemon *daemon, uint64_t now)
{
	struct lending *lending = &daemon->lending;
	follow_listing(daemon);
	if (daemon->listening || daemon->settings.listen.mode != LISTEN_AT || !daemon->net_started)
		return NEVER;
	struct rpc rpc = net_rpc(daemon->net);
	if (lending->by_link && rpc.ops->link(rpc.self, OWN_PLACE).state == LINK_UP) {
		lending->try_at = 0;
		return now + LOOK_EVERY;
	}
	if (lending->by_link && !lending->try_at)
		lending->try_at = now + HOLDER_GRACE;
	if (now < lending->try_at)
		return lending->try_at;

	struct error why;
	int err = take_up(daemon, &why);
	bool held = err == -EALREADY || err == -EOWNERDEAD;
	if (err && !held && !lending->complained) {
		why.text[strcspn(why.text, "\n")] = '\0';
		log_warning("this mount cannot do the node's lending yet: %s", why.text);
		lending->complained = true;
	}
	if (held && !lending->by_link && !lending->complained) {
		log_warning(
			"another lendfs holds this node's port; restart this mount to share its lender");
		lending->complained = true;
	}
	lending->try_at = now + (held ? LOOK_EVERY : RETRY_AFTER);
	return err ? lending->try_at : NEVER;
}
