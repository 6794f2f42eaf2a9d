#include "net/transport/address.h"

#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/util.h"

socklen_t address_bytes(const union address *address)
{
	if (address->any.sa_family == AF_UNIX)
		return sizeof(address->local);
	return address->any.sa_family == AF_INET6 ? sizeof(address->v6) : sizeof(address->v4);
}

uint16_t address_port(const union address *address)
{
	return ntohs(address->any.sa_family == AF_INET6 ? address->v6.sin6_port
							: address->v4.sin_port);
}

bool address_is_wildcard(const union address *address)
{
	if (address->any.sa_family == AF_INET6)
		return IN6_IS_ADDR_UNSPECIFIED(&address->v6.sin6_addr);
	return address->v4.sin_addr.s_addr == htonl(INADDR_ANY);
}

bool address_is_loopback(const union address *address)
{
	if (address->any.sa_family == AF_INET6)
		return IN6_IS_ADDR_LOOPBACK(&address->v6.sin6_addr);
	return ntohl(address->v4.sin_addr.s_addr) >> IN_CLASSA_NSHIFT == IN_LOOPBACKNET;
}

char *address_host(const union address *address, char out[ADDRESS_TEXT_BYTES])
{
	if (address->any.sa_family == AF_UNIX)
		snprintf(out, ADDRESS_TEXT_BYTES, "@%.5s", address->local.name);
	else if (getnameinfo(&address->any, address_bytes(address), out, ADDRESS_TEXT_BYTES, NULL,
			     0, NI_NUMERICHOST))
		snprintf(out, ADDRESS_TEXT_BYTES, "?");
	return out;
}

char *address_text(const union address *address, char out[ADDRESS_TEXT_BYTES])
{
	char host[ADDRESS_TEXT_BYTES];
	if (address->any.sa_family == AF_UNIX)
		return address_host(address, out);
	snprintf(out, ADDRESS_TEXT_BYTES,
		 address->any.sa_family == AF_INET6 ? "[%.64s]:%u" : "%.64s:%u",
		 address_host(address, host), address_port(address));
	return out;
}

static void add_once(struct addresses *list, const struct addrinfo *info)
{
	union address address;
	if (list->count == ADDRESSES_MAX || info->ai_addrlen > sizeof(address))
		return;
	for (unsigned i = 0; i < list->count; i++)
		if (!memcmp(&list->at[i], info->ai_addr, info->ai_addrlen))
			return;
	memset(&address, 0, sizeof(address));
	memcpy(&address, info->ai_addr, info->ai_addrlen);
	list->at[list->count++] = address;
}

static const char *resolve(const struct net_address *address, int flags, struct addresses *out)
{
	const struct addrinfo hints = { .ai_socktype = SOCK_STREAM,
					.ai_flags = flags | AI_NUMERICSERV };
	struct addrinfo *found;
	char port[8];
	snprintf(port, sizeof(port), "%u", address->port);
	int err = getaddrinfo(address->host, port, &hints, &found);
	if (err)
		return gai_strerror(err);
	out->count = 0;
	for (const struct addrinfo *info = found; info; info = info->ai_next)
		add_once(out, info);
	freeaddrinfo(found);
	return out->count ? NULL : "it has no IP address";
}

bool address_parse(const struct net_address *address, struct addresses *out)
{
	struct local_address local = { .family = AF_UNIX };
	if (address->host[0] != '@' || strlen(address->host) != 1 + sizeof(local.name))
		return !resolve(address, AI_NUMERICHOST, out);
	memcpy(local.name, address->host + 1, sizeof(local.name));
	*out = (struct addresses){ .at[0].local = local, .count = 1 };
	return true;
}

const char *address_resolve(const struct net_address *address, struct addresses *out)
{
	return resolve(address, 0, out);
}

static void run_lookup(struct async_task *task)
{
	struct address_lookup *lookup = container_of(task, struct address_lookup, task);
	const struct net_address address = { lookup->host, lookup->port };
	lookup->failure = address_resolve(&address, &lookup->found);
}

static void free_lookup(struct async_task *task)
{
	free(container_of(task, struct address_lookup, task));
}

struct address_lookup *address_lookup_start(const struct net_address *address)
{
	size_t host_bytes = strlen(address->host) + 1;
	struct address_lookup *lookup = calloc(1, sizeof(*lookup) + host_bytes);
	if (!lookup)
		return NULL;
	lookup->task = (struct async_task){ .run = run_lookup, .destroy = free_lookup };
	lookup->port = address->port;
	memcpy(lookup->host, address->host, host_bytes);
	return async_task_start(&lookup->task, "net-resolve") ? NULL : lookup;
}
