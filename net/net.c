#include "net/net.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "net/dialler.h"
#include "net/greeter.h"

struct net {
	struct identity identity;
	struct net_address listen;
	enum net_transport transport;
	struct counters *counters;
	struct addresses sources;
	struct links links;
	struct port port;
	struct server *server;
	struct greeter *greeter;
	struct dialler *dialler;
};

static int fill(struct net *net, const struct net_options *options)
{
	int err = links_init(&net->links, options->peers, options->peer_count);
	if (err)
		return err;
	net->transport = options->transport;
	net->counters = options->counters;
	net->listen.port = options->listen.port;
	if (options->listen.host) {
		net->listen.host = strdup(options->listen.host);
		if (!net->listen.host)
			return -ENOMEM;
	}
	return identity_init(&net->identity, options->name, options->secret, options->secret_bytes);
}

int net_create(const struct net_options *options, struct net **out, struct error *why)
{
	if (options->peer_count > RPC_PEERS_MAX)
		return error_set(why, -E2BIG,
				 "there are %u peers, and the most is %d.\n"
				 "Split the cluster into smaller ones.",
				 options->peer_count, RPC_PEERS_MAX);
	struct net *net = calloc(1, sizeof(*net));
	int err = net ? fill(net, options) : -ENOMEM;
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

int net_listen(struct net *net, struct error *why)
{
	return port_take(&net->port, &net->listen, why);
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
	int err = server_start(service, &net->server);
	if (err)
		return err;
	const struct greeter_options options = {
		.port = &net->port,
		.identity = &net->identity,
		.server = net->server,
		.links = &net->links,
		.counters = net->counters,
	};
	return greeter_start(&options, &net->greeter);
}

static int start_dialling(struct net *net, bool rdma)
{
	/* A second mount has no port, but its RDMA connections still need a source. */
	net->sources = net->port.bound;
	if (rdma && !net->sources.count && net->listen.host)
		address_resolve(&net->listen, &net->sources);
	const struct dialler_options options = {
		.links = &net->links,
		.identity = &net->identity,
		.sources = &net->sources,
		.rdma = rdma,
		.tcp = net->transport != NET_RDMA,
	};
	return dialler_start(&options, &net->dialler);
}

int net_start(struct net *net, const struct rpc_service *service, struct error *why)
{
	bool rdma = net->transport != NET_TCP && rdma_available();
	if (!rdma && net->transport == NET_RDMA)
		return error_set(why, -ENODEV,
				 "transport = rdma, but this machine has no usable RDMA device.\n"
				 "Load its driver and rdma_ucm (`rdma link` lists devices), "
				 "or set `transport = auto` or `tcp`.");
	bool serves = net->port.count && service;
	int err = serves && rdma ? listen_for_rdma(net, why) : 0;
	if (err)
		return err;
	if (serves)
		err = start_serving(net, service);
	if (!err && net->links.count)
		err = start_dialling(net, rdma);
	if (!err)
		return 0;
	net_stop(net);
	return error_set(why, err,
			 "cannot start the network: %s.\n"
			 "Check the limits on memory, threads and open files.",
			 strerror(-err));
}

struct rpc net_rpc(struct net *net)
{
	return (struct rpc){ &links_rpc_ops, &net->links };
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
	greeter_stop(net->greeter);
	net->greeter = NULL;
	port_release(&net->port);
}

void net_stop(struct net *net)
{
	net_unlisten(net);
	dialler_stop(net->dialler);
	server_stop(net->server);
	net->dialler = NULL;
	net->server = NULL;
}

void net_destroy(struct net *net)
{
	if (!net)
		return;
	net_stop(net);
	links_destroy(&net->links);
	free((char *)net->listen.host);
	OPENSSL_cleanse(&net->identity, sizeof(net->identity));
	free(net);
}
