/* The lender process of a mount. It holds the lent memory and answers at the node's port, and has
 * nothing else: no file of the store's, and no FUSE. It ends when the mount does. */
#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <unistd.h>

#include "base/log.h"
#include "common/system/process.h"
#include "node/lend/lender_channel.h"
#include "node/system/daemonize.h"

struct lender_side {
	struct lender_memory *shared;
	struct net *net;
	struct loan *loan;
	bool started;
	unsigned expulsions;
};

static void tell_of_arrival(void *unused, const char *name, const char *host)
{
	(void)unused;
	struct lender_message message = { .kind = LENDER_ARRIVAL };
	snprintf(message.name, sizeof(message.name), "%s", name);
	snprintf(message.host, sizeof(message.host), "%s", host);
	send(LENDER_SOCKET_FD, &message, sizeof(message), MSG_DONTWAIT | MSG_NOSIGNAL);
}

/* Its own links are only for a drain. */
static int create(struct lender_side *side, struct error *why)
{
	const struct lender_config *config = &side->shared->config;
	const struct net_options options = { .name = config->options.name,
					     .transport = config->options.transport,
					     .on_demand = true,
					     .arrivals.call = tell_of_arrival,
					     .counters = &side->shared->counters };
	return net_create(&options, &side->net, why)
		       ?: loan_create(&config->options, side->net, &side->shared->counters,
				      &side->loan, why)
		       ?: loan_start(side->loan, why);
}

static int serve_at(struct lender_side *side, const int *fds, unsigned count, struct error *why)
{
	int err = net_adopt(side->net, fds, count);
	if (err)
		return error_set(why, err, "the lender cannot take the port: %s.", strerror(-err));
	if (side->started)
		return net_serve(side->net, NULL, why);
	struct rpc_service service = loan_service(side->loan);
	side->started = true;
	return net_start(side->net, &service, why);
}

static int configure(struct lender_side *side, const int *fds, unsigned count, struct error *why)
{
	struct lender_config *config = &side->shared->config;
	int err = side->net ? 0 : create(side, why);
	if (!err && secrets_give(&config->secrets, side->net))
		err = error_set(why, -ENOMEM, "out of memory while taking up the secret.");
	secrets_wipe(&config->secrets);
	if (err)
		return err;
	peer_table_give(&(struct peer_table){ .at = config->peers, .id_count = config->id_count },
			NULL, side->net);
	if (side->expulsions != config->settings.expulsions)
		net_expel(side->net);
	side->expulsions = config->settings.expulsions;
	loan_follow(side->loan, &config->settings);
	err = count ? serve_at(side, fds, count, why) : 0;
	if (!err && config->options.to_syslog) {
		log_to_syslog();
		process_silence();
	}
	return err;
}

/* False once the mount has ended, or this process cannot go on. */
static bool answer(struct lender_side *side)
{
	struct lender_message message;
	union lender_descriptors descriptors;
	struct msghdr packet = { .msg_iov = &(struct iovec){ &message, sizeof(message) },
				 .msg_iovlen = 1,
				 .msg_control = &descriptors,
				 .msg_controllen = sizeof(descriptors) };
	ssize_t got = recvmsg(LENDER_SOCKET_FD, &packet, MSG_CMSG_CLOEXEC);
	if (got != sizeof(message))
		return got < 0 && errno == EINTR;

	int fds[NET_LISTENERS_MAX];
	size_t count = 0;
	if (packet.msg_controllen) {
		count = min_u64((descriptors.header.cmsg_len - CMSG_LEN(0)) / sizeof(int),
				NET_LISTENERS_MAX);
		memcpy(fds, CMSG_DATA(&descriptors.header), count * sizeof(int));
	}
	struct loan_report *report = &side->shared->report;
	int err = message.kind == LENDER_CONFIGURE
			  ? configure(side, fds, (unsigned)count, &report->trouble)
			  : 0;
	if (!err)
		loan_report(side->loan, report);
	side->shared->err = err;
	message.kind = LENDER_ANSWER;
	return send(LENDER_SOCKET_FD, &message, sizeof(message), MSG_NOSIGNAL) > 0 && !err;
}

int lender_main(void)
{
	/* A mount that is killed inside a notification cannot close its end of the socket. */
	prctl(PR_SET_PDEATHSIG, SIGKILL);
	daemonize_retitle(LENDER_TITLE);
	struct lender_side side = { .shared =
					    mmap(NULL, sizeof(*side.shared), PROT_READ | PROT_WRITE,
						 MAP_SHARED, LENDER_MEMORY_FD, 0) };
	if (side.shared == MAP_FAILED) {
		log_error("only a mount can start " LENDER_TITLE);
		return EXIT_FAILURE;
	}
	process_close_all_but((const int[]){ LENDER_SOCKET_FD }, 1);
	daemonize_prepare();
	while (answer(&side))
		continue;

	loan_stop(side.loan);
	if (side.net)
		net_stop(side.net);
	loan_destroy(side.loan);
	net_destroy(side.net);
	return EXIT_SUCCESS;
}
