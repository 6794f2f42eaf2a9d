#include "node/commands.h"

#include "common/control/summary.h"
#include "node/stats.h"

enum { BORROWERS_NAMED = 16 };

static json_t *run_identify(void *daemon, const json_t *request, struct error *why)
{
	(void)request;
	(void)why;
	return stats_identity(daemon);
}

static json_t *run_stats(void *daemon, const json_t *request, struct error *why)
{
	(void)request;
	(void)why;
	return stats_everything(daemon);
}

/* A machine may run daemons of several nodes, so the request names the one that it is for. */
static json_t *run_summary(void *self, const json_t *request, struct error *why)
{
	struct daemon *daemon = self;
	if (!field_is(request, "node", daemon->settings.name)) {
		error_write(why, "this daemon is of the node %s", daemon->settings.name);
		return NULL;
	}
	json_t *stats = stats_everything(daemon), *summary = stats ? summary_of(stats) : NULL;
	json_decref(stats);
	return summary;
}

static json_t *run_cluster(void *self, const json_t *request, struct error *why)
{
	struct daemon *daemon = self;
	return cluster_stats_ask(&daemon->cluster_stats, (uint64_t)field_integer(request, "ticket"),
				 daemon->net, &daemon->membership.table, daemon->borrower, why);
}

static json_t *run_mrc(void *daemon, const json_t *request, struct error *why)
{
	return mrc_answer(&((struct daemon *)daemon)->mrc, request, why);
}

static json_t *run_reload(void *daemon, const json_t *request, struct error *why)
{
	(void)why;
	struct reload *reload = &((struct daemon *)daemon)->reload;
	uint64_t ticket = (uint64_t)field_integer(request, "ticket") ?: ++reload->asked;
	return ticket > reload->answered ? json_pack("{sI}", "ticket", (json_int_t)ticket)
					 : json_incref(reload->outcome);
}

/* ---- Draining: each command answers with the state of the drain ---- */

static json_t *describe_borrowers(const struct loan_report *report)
{
	json_t *borrowers = json_array();
	for (unsigned i = 0; i < report->borrower_count; i++) {
		const struct lender_borrower_report *row = &report->borrowers[i];
		if (row->pages && json_array_size(borrowers) < BORROWERS_NAMED)
			json_array_append_new(borrowers,
					      json_pack("{so sI}", "name", control_text(row->name),
							"pages", (json_int_t)row->pages));
	}
	return borrowers;
}

static const char *state_of(bool draining, const struct loan_report *report)
{
	if (!draining)
		return "lending";
	if (!report->lender.pages)
		return "drained";
	return report->drain.stuck ? "stuck" : "draining";
}

static json_t *run_drain_state(void *self, const json_t *request, struct error *why)
{
	(void)request;
	struct daemon *daemon = self;
	const struct loan_report *report = lending_report(&daemon->lending);
	if (report->state == LOAN_SILENT) {
		error_write(why, "its lender process does not answer; see whether that is stopped");
		return NULL;
	}
	if (report->trouble.text[0]) {
		*why = report->trouble;
		return NULL;
	}
	bool draining = daemon->lending.settings.draining;
	uint64_t left = report->lender.pages;
	struct rpc rpc = net_rpc(daemon->net);
	bool elsewhere = report->state == LOAN_ELSEWHERE && daemon->port.borrowed_through &&
			 rpc.ops->link(rpc.self, OWN_PEER_ID).state == LINK_UP;
	return json_pack("{so ss sI sI so sb}", "node", control_text(daemon->settings.name),
			 "state", state_of(draining, report), "moved_pages",
			 (json_int_t)(draining ? less(report->drain.first_pages, left) : 0),
			 "left_pages", (json_int_t)left, "borrowers", describe_borrowers(report),
			 "lender_elsewhere", elsewhere);
}

static json_t *set_draining(struct daemon *daemon, bool draining, struct error *why)
{
	daemon->lending.settings.draining = draining;
	daemon->lending.settings.drains_asked += draining;
	lending_follow(&daemon->lending);
	return run_drain_state(daemon, NULL, why);
}

static json_t *run_drain(void *self, const json_t *request, struct error *why)
{
	(void)request;
	return set_draining(self, true, why);
}

static json_t *run_resume(void *self, const json_t *request, struct error *why)
{
	(void)request;
	return set_draining(self, false, why);
}

const struct control_command daemon_commands[] = {
	{ "identify", run_identify }, { "stats", run_stats },
	{ "summary", run_summary },   { "cluster", run_cluster },
	{ "mrc", run_mrc },	      { "reload", run_reload },
	{ "drain", run_drain },	      { "drain-state", run_drain_state },
	{ "resume", run_resume },     { NULL, NULL },
};
