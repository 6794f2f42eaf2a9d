#include "common/cluster/hosts.h"

#include <arpa/inet.h>
#include <ifaddrs.h>
#include <netdb.h>
#include <stdlib.h>
#include <string.h>

#include "net/transport/address.h"

enum { MAPPED_AT = 12 }; /* where an IPv4 address starts within its mapping */

static bool take_address(const struct sockaddr *from, struct in6_addr *out)
{
	if (from && from->sa_family == AF_INET6) {
		*out = ((const struct sockaddr_in6 *)from)->sin6_addr;
		return true;
	}
	if (!from || from->sa_family != AF_INET)
		return false;
	*out = (struct in6_addr){ .s6_addr = { [MAPPED_AT - 2] = 0xff, 0xff } };
	memcpy(&out->s6_addr[MAPPED_AT], &((const struct sockaddr_in *)from)->sin_addr,
	       sizeof(struct in_addr));
	return true;
}

static bool parse(const char *host, struct in6_addr *out)
{
	struct addresses numeric;
	return address_parse(&(struct net_address){ host, 0 }, &numeric) &&
	       take_address(&numeric.at[0].any, out);
}

bool host_is_numeric(const char *host)
{
	struct in6_addr unused;
	return parse(host, &unused);
}

char *host_format(const struct in6_addr *address, char out[INET6_ADDRSTRLEN])
{
	if (IN6_IS_ADDR_V4MAPPED(address))
		inet_ntop(AF_INET, &address->s6_addr[MAPPED_AT], out, INET6_ADDRSTRLEN);
	else
		inet_ntop(AF_INET6, address, out, INET6_ADDRSTRLEN);
	return out;
}

static int compare(const void *a, const void *b)
{
	return IN6_IS_ADDR_V4MAPPED(b) - IN6_IS_ADDR_V4MAPPED(a)
		       ?: memcmp(a, b, sizeof(struct in6_addr));
}

static void put_in_order(struct hosts *hosts)
{
	unsigned found = hosts->total;
	qsort(hosts->at, found, sizeof(*hosts->at), compare);
	hosts->total = 0;
	for (unsigned i = 0; i < found && hosts->total < RPC_PEERS_MAX; i++) {
		if (hosts->total && !compare(&hosts->at[i], &hosts->at[hosts->total - 1]))
			continue;
		hosts->at[hosts->total++] = hosts->at[i];
		hosts->count += IN6_IS_ADDR_V4MAPPED(&hosts->at[i]);
	}
	hosts->count = hosts->count ?: hosts->total;
}

const char *hosts_resolve(const char *name, struct hosts *out)
{
	struct addrinfo *found;
	*out = (struct hosts){ 0 };
	int err = getaddrinfo(name, NULL, &(struct addrinfo){ .ai_socktype = SOCK_STREAM }, &found);
	if (err)
		return gai_strerror(err);
	size_t count = 0;
	for (const struct addrinfo *info = found; info; info = info->ai_next)
		count++;
	out->at = calloc(count + 1, sizeof(*out->at));
	for (const struct addrinfo *info = found; info && out->at; info = info->ai_next)
		out->total += take_address(info->ai_addr, &out->at[out->total]);
	freeaddrinfo(found);
	if (!out->at || !out->total) {
		hosts_free(out);
		return "it has no IP address, or memory ran out";
	}
	put_in_order(out);
	return NULL;
}

bool hosts_equal(const struct hosts *a, const struct hosts *b)
{
	return a->total == b->total &&
	       (!a->total || !memcmp(a->at, b->at, a->total * sizeof(*a->at)));
}

void hosts_free(struct hosts *hosts)
{
	free(hosts->at);
	*hosts = (struct hosts){ 0 };
}

static bool exact_address(const struct listening *listen, struct in6_addr *out)
{
	return listen->mode == LISTEN_AT && strcmp(listen->at.host, "0.0.0.0") != 0 &&
	       parse(listen->at.host, out) && !IN6_IS_ADDR_UNSPECIFIED(out);
}

bool listening_is_exact(const struct listening *listen)
{
	struct in6_addr unused;
	return exact_address(listen, &unused);
}

static bool is_local(const struct in6_addr *address, const struct ifaddrs *interfaces)
{
	if (IN6_IS_ADDR_V4MAPPED(address) && address->s6_addr[MAPPED_AT] == IN_LOOPBACKNET)
		return true;
	struct in6_addr own;
	for (; interfaces; interfaces = interfaces->ifa_next)
		if (take_address(interfaces->ifa_addr, &own) && IN6_ARE_ADDR_EQUAL(address, &own))
			return true;
	return false;
}

struct hosts_match hosts_match(const struct hosts *hosts, uint16_t port,
			       const struct listening *listen)
{
	struct hosts_match match = { MATCH_NONE, 0 };
	struct in6_addr only;
	struct ifaddrs *interfaces = NULL;
	bool exact = exact_address(listen, &only);
	if ((listen->at.port && listen->at.port != port) || (!exact && getifaddrs(&interfaces)))
		return match;

	/* Where there is one machine at most, an address of the other family will do as well. */
	unsigned held = 0;
	for (unsigned i = hosts->count == 1 ? hosts->total : hosts->count; i--;) {
		if (exact ? IN6_ARE_ADDR_EQUAL(&hosts->at[i], &only)
			  : is_local(&hosts->at[i], interfaces)) {
			held++;
			match.at = i;
		}
	}
	if (interfaces)
		freeifaddrs(interfaces);
	if (held)
		match.kind = held >= hosts->count ? MATCH_ALL : MATCH_ONE;
	return match;
}
