#include "net/transport/port.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/poller.h"

#define MARKER_PREFIX "lendfs-port/%u/"
#define EVERY_HOST "*"

enum { PROCESS_EXITING = 0x4 }; /* PF_EXITING, among the flags in /proc/PID/stat */

static const char *marker_host(const union address *address, char out[ADDRESS_TEXT_BYTES])
{
	return address_is_wildcard(address) ? EVERY_HOST : address_host(address, out);
}

/* Its name ends uniquely, so that no one can keep a daemon from making its own. */
static int open_marker(const union address *address)
{
	struct sockaddr_un name = { .sun_family = AF_UNIX };
	char host[ADDRESS_TEXT_BYTES];
	int length =
		snprintf(name.sun_path + 1, sizeof(name.sun_path) - 1,
			 MARKER_PREFIX "%.61s/%d.%llx", address_port(address),
			 marker_host(address, host), getpid(), (unsigned long long)clock_now());
	socklen_t bytes = (socklen_t)(offsetof(struct sockaddr_un, sun_path) + 1 + (size_t)length);
	int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
	if (fd >= 0 && bind(fd, (struct sockaddr *)&name, bytes)) {
		close(fd);
		return -1;
	}
	return fd;
}

/* A killed process keeps its descriptors until its memory is freed, which takes a lender long. */
static bool is_dying(long pid)
{
	char text[512];
	snprintf(text, sizeof(text), "/proc/%ld/stat", pid);
	FILE *status = fopen(text, "re");
	if (!status)
		return false;
	/* The flags are the seventh field after the name. */
	const char *field = fgets(text, sizeof(text), status) ? strrchr(text, ')') : NULL;
	fclose(status);
	for (int i = 0; field && i < 7; i++)
		field = strchr(field + 1, ' ');
	return field && (strtoul(field, NULL, 10) & PROCESS_EXITING);
}

/* Which of net_listen's errors fits a port that is in use. */
static int identify_owner(const union address *address)
{
	FILE *sockets = fopen("/proc/self/net/unix", "re");
	if (!sockets)
		return -EADDRINUSE;
	char prefix[32], buffer[ADDRESS_TEXT_BYTES], line[512];
	int prefix_bytes =
		snprintf(prefix, sizeof(prefix), "@" MARKER_PREFIX, address_port(address));
	const char *ours = marker_host(address, buffer);
	int err = -EADDRINUSE;
	while (err == -EADDRINUSE && fgets(line, sizeof(line), sockets)) {
		char *rest = strstr(line, prefix);
		if (!rest)
			continue;
		rest += prefix_bytes;
		const char *theirs = strsep(&rest, "/");
		if (!strcmp(theirs, ours) || !strcmp(theirs, EVERY_HOST) ||
		    !strcmp(ours, EVERY_HOST))
			err = rest && is_dying(strtol(rest, NULL, 10)) ? -EOWNERDEAD : -EALREADY;
	}
	fclose(sockets);
	return err;
}

/* The marker comes first, so that the port is never seen held without it. */
static int take_address(struct port *port, const union address *address)
{
	int marker = open_marker(address);
	int err = tcp_transport.listen(address, &port->listeners[port->count]);
	if (err) {
		close_if_open(marker);
		return err == -EADDRINUSE ? identify_owner(address) : err;
	}
	port->count++;
	port->markers[port->bound.count] = marker;
	port->bound.at[port->bound.count++] = *address;
	return 0;
}

static int explain(int err, const union address *address, struct error *why)
{
	char text[ADDRESS_TEXT_BYTES];
	const char *cause = strerror(-err),
		   *fix = "Check `listen`, or this node's entry in [peers].";
	if (err == -EALREADY) {
		cause = "another lendfs holds the port";
		fix = "Stop it, or give this node another port in [peers].";
	} else if (err == -EOWNERDEAD) {
		cause = "a lendfs that was killed still holds the port";
		fix = "Try again once ps no longer shows it.";
	} else if (err == -EADDRINUSE) {
		cause = "the port is in use by another program";
		fix = "Stop it (`ss -ltnp` names it), or give this node another port in [peers].";
	} else if (err == -EADDRNOTAVAIL) {
		cause = "it is not an address of this machine";
	} else if (err == -EACCES) {
		fix = "Run as root, or use a port above 1023.";
	}
	return error_set(why, err, "cannot listen on %s: %s.\n%s", address_text(address, text),
			 cause, fix);
}

static int take_every_address(struct port *port, uint16_t number, struct error *why)
{
	union address any = { .v6 = { .sin6_family = AF_INET6, .sin6_port = htons(number) } };
	int err = take_address(port, &any);
	if (err == -EAFNOSUPPORT || err == -EADDRNOTAVAIL) {
		any.v4 = (struct sockaddr_in){ .sin_family = AF_INET, .sin_port = htons(number) };
		err = take_address(port, &any);
	}
	return err ? explain(err, &any, why) : 0;
}

/* Debian maps a machine's own name to 127.0.1.1, where no peer will find it. */
static void warn_if_unreachable(const struct port *port, const struct net_address *address)
{
	struct addresses numeric;
	if (address_parse(address, &numeric) || strstr(address->host, "localhost"))
		return;
	for (unsigned i = 0; i < port->bound.count; i++)
		if (!address_is_loopback(&port->bound.at[i]))
			return;
	log_warning("%s is a loopback address here, so other machines cannot reach this node; "
		    "correct /etc/hosts, or set `listen`",
		    address->host);
}

int port_take(struct port *port, const struct net_address *address, struct port_history *memory,
	      struct error *why)
{
	if (!address->host)
		return take_every_address(port, address->port, why);
	const char *failure =
		memory->resolved.count ? NULL : address_resolve(address, &memory->resolved);
	const struct addresses found = memory->resolved;
	if (failure)
		return error_set(why, -EADDRNOTAVAIL,
				 "cannot resolve %s to listen on it: %s.\n"
				 "Check `listen`, or this node's entry in [peers].",
				 address->host, failure);

	/* A name may also have addresses that are not this machine's, or of a family it lacks. */
	int err = 0;
	for (unsigned i = 0; i < found.count; i++) {
		int failed = take_address(port, &found.at[i]);
		if (failed)
			err = explain(failed, &found.at[i], why);
		if (failed == -EALREADY || failed == -EOWNERDEAD || failed == -EADDRINUSE) {
			memory->contested = found.at[i];
			port_release(port);
			break;
		}
	}
	if (!port->count)
		return err;
	warn_if_unreachable(port, address);
	return 0;
}

/* With a marker of its own, since this process may be the last to let go. */
int port_adopt(struct port *port, int fd)
{
	union address address;
	int err = socket_adopt(fd, &address, &port->listeners[port->count]);
	if (err)
		return err;
	port->count++;
	if (address.any.sa_family != AF_UNIX) {
		port->markers[port->bound.count] = open_marker(&address);
		port->bound.at[port->bound.count++] = address;
	}
	return 0;
}

int port_add_rdma(struct port *port)
{
	int err = -ENODEV;
	unsigned before = port->count;
	for (unsigned i = 0; i < port->bound.count; i++) {
		err = rdma_transport.listen(&port->bound.at[i], &port->listeners[port->count]);
		port->count += !err;
	}
	return port->count > before ? 0 : err;
}

void port_release(struct port *port)
{
	/* RDMA's first: whoever gets the TCP port next counts on that one too. */
	for (unsigned i = port->count; i--;)
		port->listeners[i]->transport->unlisten(port->listeners[i]);
	for (unsigned i = 0; i < port->bound.count; i++)
		close_if_open(port->markers[i]);
	*port = (struct port){ 0 };
}
