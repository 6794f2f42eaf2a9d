#include "node/commands.h"

#include "common/control/control.h"
#include "node/daemon.h"

enum { BORROWERS_NAMED = 16 };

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

json_t *drain_state_command(void *self, const json_t *request, struct error *why)
{
	(void)request;
	struct daemon *daemon = self;
	const struct lending *lending = &daemon->lending;
	const struct loan_report *report = lending_report(daemon);
	if (report->state == LOAN_SILENT) {
		error_write(why, "its lender process does not answer; see whether that is stopped");
		return NULL;
	}
	if (report->trouble.text[0]) {
		*why = report->trouble;
		return NULL;
	}
	bool draining = lending->terms.draining;
	uint64_t left = report->lender.pages;
	struct rpc rpc = net_rpc(daemon->net);
	bool elsewhere = report->state == LOAN_ELSEWHERE && lending->by_port &&
			 rpc.ops->link(rpc.self, OWN_PLACE).state == LINK_UP;
	return json_pack("{so ss sI sI so sb}", "node", control_text(daemon->settings.name),
			 "state", state_of(draining, report), "moved_pages",
			 (json_int_t)(draining ? less(report->drain.first_pages, left) : 0),
			 "left_pages", (json_int_t)left, "borrowers", describe_borrowers(report),
			 "lender_elsewhere", elsewhere);
}

static json_t *set_draining(struct daemon *daemon, bool draining, struct error *why)
{
	daemon->lending.terms.draining = draining;
	daemon->lending.terms.drains_asked += draining;
	lending_follow(daemon);
	return drain_state_command(daemon, NULL, why);
}

json_t *drain_command(void *self, const json_t *request, struct error *why)
{
	(void)request;
	return set_draining(self, true, why);
}

json_t *resume_command(void *self, const json_t *request, struct error *why)
{
	(void)request;
	return set_draining(self, false, why);
}
