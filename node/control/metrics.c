#include "node/control/metrics.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/poller.h"
#include "common/control/exposition.h"
#include "net/transport/address.h"
#include "node/control/httpd.h"

#define CLAIM_TIMEOUT (2 * SECOND)

struct metrics {
	char address[VALUE_TEXT_BYTES];
	const struct local_daemons *daemons;
	int claim, listener;
	struct httpd *httpd;
};

static bool same_member(const json_t *a, const json_t *b, const char *name)
{
	return json_equal(json_object_get(a, name), json_object_get(b, name));
}

/* The first is this daemon. Prometheus would refuse a second with the same labels. */
static bool belongs(const json_t *daemons, size_t index)
{
	const json_t *stats = json_array_get(daemons, index);
	for (size_t i = 0; i < index; i++)
		if (same_member(stats, json_array_get(daemons, i), "node") &&
		    same_member(stats, json_array_get(daemons, i), "mount"))
			return false;
	return same_member(stats, json_array_get(daemons, 0), "metrics");
}

static bool write_page(void *self, FILE *out)
{
	const struct metrics *metrics = self;
	json_t *request = json_pack("{ss}", "command", "stats");
	json_t *daemons = local_daemons_ask(metrics->daemons, request);
	json_decref(request);
	if (!daemons)
		return false;
	for (size_t i = 1; i < json_array_size(daemons);)
		if (belongs(daemons, i) || json_array_remove(daemons, i))
			i++;
	exposition_write(out, daemons);
	json_decref(daemons);
	return true;
}

static int bind_socket(const union address *address, bool shared)
{
	const int yes = 1, no = 0;
	int fd = socket(address->any.sa_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
	if (fd < 0)
		return -errno;
	setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &yes, sizeof(yes));
	setsockopt(fd, SOL_SOCKET, SO_REUSEPORT, shared ? &yes : &no, sizeof(yes));
	if (address->any.sa_family == AF_INET6)
		setsockopt(fd, IPPROTO_IPV6, IPV6_V6ONLY, &no, sizeof(no));
	if (!bind(fd, &address->any, address_bytes(address)) && !listen(fd, SOMAXCONN))
		return fd;
	int err = -errno;
	close(fd);
	return err;
}

/* The kernel would share the port with any program of this user's that is willing. So those that
 * can answer for each other hold a lock together, and the first checks that the port is free. */
static int bind_claimed(struct metrics *metrics, const union address *address)
{
	char path[PATH_MAX];
	const char *directory = metrics->daemons->directory;
	if (*directory && metrics->claim < 0 &&
	    snprintf(path, sizeof(path), "%s/metrics-%.200s.lock", directory, metrics->address) <
		    PATH_MAX)
		metrics->claim = open(path, O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
	if (metrics->claim < 0)
		return bind_socket(address, false);

	if (!flock(metrics->claim, LOCK_EX | LOCK_NB)) {
		int trial = bind_socket(address, false);
		if (trial < 0)
			return trial;
		close(trial);
	}
	/* Mounts start together at boot, so the first may be in the middle of that. */
	uint64_t deadline = clock_now() + CLAIM_TIMEOUT;
	while (flock(metrics->claim, LOCK_SH | LOCK_NB)) {
		if (clock_now() > deadline)
			return -EADDRINUSE;
		clock_sleep(MILLISECOND); /* flock has no timeout */
	}
	return bind_socket(address, true);
}

static int take_port(struct metrics *metrics, const struct host_port *at, struct error *why)
{
	struct addresses found;
	const char *failure = address_resolve(&(struct net_address){ at->host, at->port }, &found);
	if (failure)
		return error_set(why, -EADDRNOTAVAIL,
				 "cannot resolve %s to serve the metrics there: %s.\n"
				 "Set metrics to an address of this machine, or to 0.0.0.0:%u.",
				 at->host, failure, at->port);
	int fd = -EADDRNOTAVAIL;
	for (unsigned i = 0; i < found.count && (fd == -EADDRNOTAVAIL || fd == -EAFNOSUPPORT); i++)
		fd = bind_claimed(metrics, &found.at[i]);
	metrics->listener = fd;
	if (fd == -EADDRINUSE)
		return error_set(
			why, fd,
			"cannot serve the metrics on %s: the port is in use.\n"
			"Stop what holds it (ss -ltnp names it), or set metrics to another.",
			metrics->address);
	if (fd < 0)
		return error_set(why, fd,
				 "cannot serve the metrics on %s: %s.\n"
				 "Set metrics to an address of this machine, or to 0.0.0.0, "
				 "and a port that you may use.",
				 metrics->address, strerror(-fd));
	return 0;
}

int metrics_open(const struct host_port *at, const struct local_daemons *daemons,
		 struct metrics **out, struct error *why)
{
	if (!*daemons->own)
		return error_set(why, -ENOENT,
				 "the metrics need a control socket, and this daemon has none.\n"
				 "Set control to a path that it can write to.");
	struct metrics *metrics = malloc(sizeof(*metrics));
	if (!metrics)
		return error_set(why, -ENOMEM, "out of memory while starting the metrics.");
	*metrics = (struct metrics){ .daemons = daemons, .claim = -1, .listener = -1 };
	host_port_format(at, metrics->address);
	const struct httpd_page page = { "/metrics", EXPOSITION_TYPE, write_page, metrics };
	int err = take_port(metrics, at, why) ?: httpd_create(&page, &metrics->httpd, why);
	if (err)
		metrics_close(metrics);
	else
		*out = metrics;
	return err;
}

int metrics_start(struct metrics *metrics, struct error *why)
{
	return httpd_start(metrics->httpd, metrics->listener, why);
}

const char *metrics_address(const struct metrics *metrics)
{
	return metrics ? metrics->address : NULL;
}

void metrics_close(struct metrics *metrics)
{
	if (!metrics)
		return;
	httpd_destroy(metrics->httpd);
	close_if_open(metrics->listener);
	close_if_open(metrics->claim);
	free(metrics);
}
