#include "node/lend/lending.h"

#include <errno.h>
#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/reserve.h"
#include "node/daemon.h"

/* A holder that is only being restarted gets its port back. */
#define HOLDER_GRACE (2 * SECOND)
#define LOOK_EVERY SECOND
#define RETRY_AFTER (5 * SECOND)

static int create_loan(struct daemon *daemon, struct error *why)
{
	struct lending *lending = &daemon->lending;
	const struct settings *settings = &daemon->settings;
	lending->options = (struct loan_options){
		.neighbours = daemon->neighbours,
		.most_bytes = amount_bytes(settings->lend, pressure_memory_bytes()),
		.pinned = settings->lend_memory == LEND_PINNED,
	};
	memcpy(lending->options.name, settings->name, sizeof(settings->name));
	lending->terms.limit_bytes = lending->options.most_bytes;
	lending->terms.self = daemon->members.listing.self;
	if (daemon->plan.mountpoint && lending->options.most_bytes)
		return lender_process_start(daemon, &lending->process, why);
	return loan_create(&lending->options, daemon->net, &daemon->counters, &lending->loan, why);
}

int lending_create(struct daemon *daemon, struct error *why)
{
	struct lending *lending = &daemon->lending;
	lending->report = reserve_array(1, sizeof(*lending->report));
	if (!lending->report)
		return error_set(why, -ENOMEM, "out of memory while starting the lender.");
	return daemon->port_taken ? 0 : create_loan(daemon, why);
}

int lending_start(struct daemon *daemon, struct error *why)
{
	return daemon->lending.loan ? loan_start(daemon->lending.loan, why) : 0;
}

void lending_follow(struct daemon *daemon)
{
	struct lending *lending = &daemon->lending;
	lending->terms.self = daemon->members.listing.self;
	if (lending->loan)
		loan_follow(lending->loan, &lending->terms);
	if (lending->process)
		lender_process_follow(lending->process);
}

const struct loan_report *lending_report(const struct daemon *daemon)
{
	const struct lending *lending = &daemon->lending;
	if (lending->loan) {
		loan_report(lending->loan, lending->report);
	} else if (lending->process) {
		lender_process_report(lending->process);
	} else {
		memset(lending->report, 0, loan_report_bytes(0));
		lending->report->state = LOAN_ELSEWHERE;
	}
	return lending->report;
}

void lending_announce(const struct daemon *daemon)
{
	const struct settings *settings = &daemon->settings;
	char text[VALUE_TEXT_BYTES], limit[VALUE_TEXT_BYTES];
	log_info("%s listens on %s and lends up to %s", settings->name,
		 endpoint_format(&settings->listen.at, text), amount_format(settings->lend, limit));
}

void lending_stop(struct lending *lending)
{
	loan_stop(lending->loan);
	lender_process_stop(lending->process);
}

void lending_destroy(struct lending *lending)
{
	loan_destroy(lending->loan);
	lender_process_destroy(lending->process);
	reserve_free(lending->report, 1, sizeof(*lending->report));
}

/* ---- Taking the port up ---- */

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

static int lend_at_the_port(struct daemon *daemon, struct error *why)
{
	struct lending *lending = &daemon->lending;
	daemon->port_taken = false;
	if (lending->process) {
		lender_process_give_port(lending->process);
		return 0;
	}
	int err = lending->loan ? 0 : create_loan(daemon, why) ?: lending_start(daemon, why);
	if (err) {
		loan_destroy(lending->loan);
		lending->loan = NULL;
		return err;
	}
	members_apply(daemon);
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
	daemon->listening = true;
	lending_announce(daemon);
	/* Scripts find this node's lending at the configured socket. */
	struct control_socket *socket = &daemon->sockets[SOCKET_CONFIGURED];
	if (daemon->settings.control[0] && socket->fd < 0)
		control_socket_open(socket, daemon->settings.control, daemon->plan.mountpoint, why);
	return 0;
}

static uint64_t watch_the_port(struct daemon *daemon, uint64_t now)
{
	struct lending *lending = &daemon->lending;
	follow_listing(daemon);
	if (daemon->listening || daemon->settings.listen.mode != LISTEN_AT ||
	    !daemon->net_started || !daemon->secrets->count)
		return NEVER;
	struct rpc rpc = net_rpc(daemon->net);
	if (lending->by_port && rpc.ops->link(rpc.self, OWN_PLACE).state == LINK_UP) {
		lending->try_at = 0;
		return now + LOOK_EVERY;
	}
	if (lending->by_port && !lending->try_at)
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
	if (held && !lending->by_port && !lending->complained) {
		log_warning(
			"another lendfs holds this node's port; restart this mount to share its lender");
		lending->complained = true;
	}
	lending->try_at = now + (held ? LOOK_EVERY : RETRY_AFTER);
	return err ? lending->try_at : NEVER;
}

uint64_t lending_tend(struct daemon *daemon, uint64_t now)
{
	uint64_t due = watch_the_port(daemon, now);
	struct lender_process *process = daemon->lending.process;
	return process ? min_u64(due, lender_process_tend(process, now)) : due;
}
