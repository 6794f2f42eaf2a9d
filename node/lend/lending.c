#include "node/lend/lending.h"

#include <string.h>

#include "node/lend/lender_process.h"

void lending_follow(struct lending *lending)
{
	if (lending->loan)
		loan_follow(lending->loan, &lending->settings);
	if (lending->process)
		lender_process_follow(lending->process);
}

const struct loan_report *lending_report(struct lending *lending)
{
	if (lending->loan) {
		loan_report(lending->loan, &lending->report);
	} else if (lending->process) {
		lender_process_report(lending->process);
	} else {
		memset(&lending->report, 0, loan_report_bytes(0));
		lending->report.state = LOAN_ELSEWHERE;
	}
	return &lending->report;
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
}
