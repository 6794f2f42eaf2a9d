#include "node/port.h"

#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "node/daemon.h"

/* A daemon that is only being restarted gets its port back. */
#define RESTART_GRACE (2 * SECOND)
#define LOOK_EVERY SECOND
#define RETRY_AFTER (5 * SECOND)

void port_announce(const struct daemon *daemon)
{
	const struct settings *settings = &daemon->settings;
	char text[VALUE_TEXT_BYTES], limit[VALUE_TEXT_BYTES];
	log_info("%s listens on %s and lends up to %s", settings->name,
		 host_port_format(&settings->listen.at, text),
		 amount_format(settings->lend, limit));
}

/* A node that had no address to listen on may have been given one by a reload, or by DNS. */
static void find_address(struct daemon *daemon)
{
	struct listening *listen = &daemon->settings.listen;
	const struct local_node *local = &daemon->membership.list.local;
	const struct peer_table_row *own = &daemon->membership.table.at[OWN_PEER_ID];
	if (listen->mode == LISTEN_AT)
		return;
	if (local->listen.mode == LISTEN_AT)
		*listen = local->listen;
	else if (local->listen.automatic && own->name[0])
		*listen = (struct listening){ LISTEN_AT, own->address, true };
	else
		return;
	net_set_listen(daemon->net, &(struct net_address){ listen->at.host, listen->at.port });
}

static int lend_at_the_port(struct daemon *daemon, struct error *why)
{
	struct lending *lending = &daemon->lending;
	daemon->port.taken = false;
	if (lending->process) {
		lender_process_give_port(lending->process);
		return 0;
	}
	bool creates = !lending->loan;
	int err = creates ? daemon_create_lender(daemon, why) : 0;
	if (creates && lending->loan)
		err = loan_start(lending->loan, why);
	if (err) {
		loan_destroy(lending->loan);
		lending->loan = NULL;
		return err;
	}
	daemon_use_peers(daemon);
	if (!lending->loan)
		return 0;
	struct rpc_service service = loan_service(lending->loan);
	return net_serve(daemon->net, &service, why);
}

static int take_up(struct daemon *daemon, struct error *why)
{
	int err = net_listen(daemon->net, why);
	if (err)
		return err;
	err = lend_at_the_port(daemon, why);
	if (err) {
		net_unlisten(daemon->net);
		return err;
	}
	daemon->port.listening = true;
	port_announce(daemon);
	/* Scripts find this node's lending at the configured socket. */
	struct control_socket *socket = &daemon->sockets[SOCKET_CONFIGURED];
	if (daemon->settings.control[0] && socket->fd < 0)
		control_socket_open(socket, daemon->settings.control, daemon->options.mountpoint,
				    why);
	return 0;
}

uint64_t port_tick(struct daemon *daemon, uint64_t now)
{
	struct port_state *port = &daemon->port;
	find_address(daemon);
	if (daemon->port.listening || daemon->settings.listen.mode != LISTEN_AT ||
	    !daemon->net_started || !daemon->secrets.count)
		return NEVER;
	struct rpc rpc = net_rpc(daemon->net);
	if (port->borrowed_through && rpc.ops->link(rpc.self, OWN_PEER_ID).state == LINK_UP) {
		port->try_at = 0;
		return now + LOOK_EVERY;
	}
	if (port->borrowed_through && !port->try_at)
		port->try_at = now + RESTART_GRACE;
	if (now < port->try_at)
		return port->try_at;

	struct error why;
	int err = take_up(daemon, &why);
	bool held = err == -EALREADY || err == -EOWNERDEAD;
	if (err && !held && !port->warned) {
		why.text[strcspn(why.text, "\n")] = '\0';
		log_warning("this mount cannot do the node's lending yet: %s", why.text);
		port->warned = true;
	}
	if (held && !port->borrowed_through && !port->warned) {
		log_warning(
			"another lendfs holds this node's port; restart this mount to share its lender");
		port->warned = true;
	}
	port->try_at = now + (held ? LOOK_EVERY : RETRY_AFTER);
	return err ? port->try_at : NEVER;
}
