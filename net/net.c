#include "net/net.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>

#include "base/log.h"
#include "net/client/connector.h"
#include "net/server/acceptor.h"

struct net {
	struct net_identity identity;
	struct net_address listen; /* its host is NULL, or `listen_host` */
	char listen_host[NET_HOST_MAX + 1];
	struct port_history port_history;
	struct listener *local;
	union address local_address;
	struct net_arrivals arrivals;
	bool rdma, on_demand;
	enum net_transport transport;
	struct counters *counters;
	struct addresses sources;
	struct links links;
	struct port port;
	struct server *server;
	struct acceptor *acceptor;
	struct connector *connector;
};

void net_set_listen(struct net *net, const struct net_address *listen)
{
	snprintf(net->listen_host, sizeof(net->listen_host), "%s", listen->host ?: "");
	net->listen = (struct net_address){ listen->host ? net->listen_host : NULL, listen->port };
	net->port_history = (struct port_history){ 0 };
}

static struct net_peer_info info_of(const struct net *net, const struct net_peer *peer)
{
	struct net_peer_info info = { 0 };
	if (!peer || !peer->name)
		return info;
	const union address *own = net->local ? &net->local_address : &net->port_history.contested;
	char text[ADDRESS_TEXT_BYTES];
	const char *host = peer->address.host;
	if (!host && !net->local && address_is_wildcard(own))
		host = "127.0.0.1"; /* :: takes IPv4 too, and ::1 may be switched off */
	snprintf(info.name, sizeof(info.name), "%s", peer->name);
	snprintf(info.host, sizeof(info.host), "%s", host ?: address_host(own, text));
	info.port = peer->address.host ? peer->address.port : net->local ? 0 : net->listen.port;
	return info;
}

static void set_peer(struct net *net, unsigned peer_id, const struct net_peer *peer, bool eager)
{
	struct peer_link *link = &net->links.at[peer_id];
	const struct net_peer_info info = info_of(net, peer);
	bool moved = strcmp(link->peer.host, info.host) != 0 || link->peer.port != info.port;
	if (moved && net->connector)
		connector_forget(net->connector, peer_id);
	else if (moved)
		link_set_down(&net->links, link, LINK_DOWN, "not connected yet");
	link_assign(&net->links, link, &info);
	if (peer && info.name[0] && (eager || !peer->address.host))
		link->wanted = true;
}

void net_set_peers(struct net *net, const struct net_peer *peers, unsigned count)
{
	unsigned others = 0;
	for (unsigned i = 0; i < count; i++)
		others += peers[i].name && peers[i].address.host;
	connector_pause(net->connector);
	links_extend(&net->links, count);
	for (unsigned i = 0; i < net->links.count; i++)
		set_peer(net, i, i < count ? &peers[i] : NULL,
			 others <= NET_EAGER_PEERS && !net->on_demand);
	connector_resume(net->connector);
}

int net_set_secrets(struct net *net, const struct net_secret *secrets, unsigned count)
{
	return identity_set_secrets(&net->identity, secrets, count);
}

void net_expel(struct net *net)
{
	connector_expel(net->connector);
	if (net->server)
		server_expel(net->server);
}

void net_prompt(struct net *net, const char *name, const char *host)
{
	links_prompt(&net->links, name, host);
}

static void prompt(void *net, const char *name, const char *host)
{
	net_prompt(net, name, host);
}

static int init(struct net *net, const struct net_options *options)
{
	int err = links_init(&net->links);
	if (err)
		return err;
	net->transport = options->transport;
	net->counters = net->links.shared.counters = options->counters;
	net->on_demand = options->on_demand;
	net->arrivals =
		options->arrivals.call ? options->arrivals : (struct net_arrivals){ prompt, net };
	net_set_listen(net, &options->listen);
	net_set_peers(net, options->peers, options->peer_count);
	return identity_init(&net->identity, options->name);
}

int net_create(const struct net_options *options, struct net **out, struct error *why)
{
	if (options->peer_count > RPC_PEERS_MAX)
		return error_set(why, -E2BIG,
				 "there are %u peers, and the most is %d.\n"
				 "Split the cluster into smaller ones.",
				 options->peer_count, RPC_PEERS_MAX);
	struct net *net = calloc(1, sizeof(*net));
	int err = net ? init(net, options) : -ENOMEM;
	if (err) {
		net_destroy(net);
		return error_set(why, err,
				 "cannot set up the network: %s.\n"
				 "Check the limits on memory and open files.",
				 strerror(-err));
	}
	*out = net;
	return 0;
}

static void connect_from_the_port(struct net *net)
{
	connector_pause(net->connector);
	net->sources = net->port.bound;
	connector_resume(net->connector);
}

int net_listen(struct net *net, struct error *why)
{
	int err = port_take(&net->port, &net->listen, &net->port_history, why);
	if (!err)
		connect_from_the_port(net);
	return err;
}

int net_listen_locally(struct net *net)
{
	if (net->local)
		return 0;
	socklen_t bytes = sizeof(net->local_address);
	int err = local_transport.listen(&(union address){ .local.family = AF_UNIX }, &net->local);
	return err ?: getsockname(net->local->fd, &net->local_address.any, &bytes) ? -errno : 0;
}

void net_unlisten_locally(struct net *net)
{
	if (net->local)
		local_transport.unlisten(net->local);
	net->local = NULL;
}

unsigned net_listeners(const struct net *net, int fds[NET_LISTENERS_MAX])
{
	_Static_assert(NET_LISTENERS_MAX == 1 + ADDRESSES_MAX, "the local one, and the port's");
	fds[0] = net->local->fd;
	for (unsigned i = 0; i < net->port.bound.count; i++)
		fds[1 + i] = net->port.listeners[i]->fd;
	return 1 + net->port.bound.count;
}

int net_adopt(struct net *net, const int *fds, unsigned count)
{
	net_unlisten(net);
	int err = 0;
	for (unsigned i = 0; i < count; i++)
		err = port_adopt(&net->port, fds[i]) ?: err;
	connect_from_the_port(net);
	return err;
}

static int listen_for_rdma(struct net *net, struct error *why)
{
	int err = port_add_rdma(&net->port);
	if (!err) {
		net->identity.features |= FEATURE_SERVES_RDMA;
		return 0;
	}
	char address[ADDRESS_TEXT_BYTES];
	address_text(&net->port.bound.at[0], address);
	if (net->transport == NET_RDMA)
		return error_set(why, err,
				 "cannot listen for RDMA on %s: %s.\n"
				 "Set `listen` to an address of an RDMA device and a free port, "
				 "or set `transport = auto`.",
				 address, strerror(-err));
	log_info("serving over TCP alone: cannot listen for RDMA on %s: %s", address,
		 strerror(-err));
	return 0;
}

static int start_serving(struct net *net, const struct rpc_service *service)
{
	int err = net->server ? 0 : server_start(service, &net->identity, &net->server);
	if (err)
		return err;
	const struct acceptor_options options = {
		.port = &net->port,
		.identity = &net->identity,
		.server = net->server,
		.arrivals = net->arrivals,
		.counters = net->counters,
	};
	return acceptor_start(&options, &net->acceptor);
}

static int cannot_start(int err, struct error *why)
{
	return error_set(why, err,
			 "cannot start the network: %s.\n"
			 "Check the limits on memory, threads and open files.",
			 strerror(-err));
}

int net_serve(struct net *net, const struct rpc_service *service, struct error *why)
{
	int err = net->rdma && net->port.bound.count ? listen_for_rdma(net, why) : 0;
	if (err)
		return err;
	err = start_serving(net, service);
	return err ? cannot_start(err, why) : 0;
}

static int start_connecting(struct net *net, struct error *why)
{
	/* A second mount has no port, but its RDMA connections still need a source. */
	net->sources = net->port.count ? net->port.bound : net->port_history.resolved;
	if (net->rdma && !net->sources.count && net->listen.host)
		address_resolve(&net->listen, &net->sources);
	const struct connector_options options = {
		.links = &net->links,
		.identity = &net->identity,
		.sources = &net->sources,
		.rdma = net->rdma,
		.tcp = net->transport != NET_RDMA,
	};
	int err = connector_start(&options, &net->connector);
	return err ? cannot_start(err, why) : 0;
}

int net_start(struct net *net, const struct rpc_service *service, struct error *why)
{
	net->rdma = net->transport != NET_TCP && rdma_available();
	if (!net->rdma && net->transport == NET_RDMA)
		return error_set(why, -ENODEV,
				 "transport = rdma, but this machine has no usable RDMA device.\n"
				 "Load its driver and rdma_ucm (`rdma link` lists devices), "
				 "or set `transport = auto` or `tcp`.");
	int err = net->port.count && service ? net_serve(net, service, why) : 0;
	if (!err)
		err = start_connecting(net, why);
	if (err)
		net_stop(net);
	return err;
}

struct rpc net_rpc(struct net *net)
{
	return (struct rpc){ &links_rpc_ops, &net->links };
}

struct rpc net_visitor_rpc(struct net *net)
{
	return (struct rpc){ &links_visitor_ops, &net->links };
}

unsigned net_peer_ids(struct net *net)
{
	return net->links.count;
}

bool net_peer_at(struct net *net, unsigned peer_id, struct net_peer_info *out)
{
	if (peer_id >= net->links.count)
		return false;
	struct peer_link *link = &net->links.at[peer_id];
	pthread_mutex_lock(&link->lock);
	*out = link->peer;
	pthread_mutex_unlock(&link->lock);
	return out->name[0];
}

void net_link_rest(struct net *net, unsigned peer_id)
{
	if (peer_id < net->links.count && atomic_exchange(&net->links.at[peer_id].visited, false))
		eventfd_write(net->links.shared.wake_fd, 1);
}

void net_link_cause(struct net *net, unsigned peer, char *out, size_t size)
{
	if (peer < net->links.count)
		link_cause(&net->links.at[peer], out, size);
	else
		snprintf(out, size, "there is no such peer");
}

void net_unlisten(struct net *net)
{
	acceptor_stop(net->acceptor);
	net->acceptor = NULL;
	port_release(&net->port);
}

void net_stop(struct net *net)
{
	net_unlisten(net);
	connector_stop(net->connector);
	server_stop(net->server);
	net->connector = NULL;
	net->server = NULL;
}

void net_destroy(struct net *net)
{
	if (!net)
		return;
	net_stop(net);
	net_unlisten_locally(net);
	links_destroy(&net->links);
	explicit_bzero(&net->identity, sizeof(net->identity));
	free(net);
}
