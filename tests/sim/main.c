/* sim: the shipped borrower, lender and policies, run in one thread through seeded faults, and
 * checked against a model of the files. */
#include <err.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tests/sim/story.h"

/* Processor time, so that a busy machine cannot be taken for a hang. */
enum { SEED_SECONDS_MAX = 30 };

static _Noreturn void usage(void)
{
	fputs("usage: sim FIRST COUNT   runs COUNT seeds, and prints what they exercised as JSON\n"
	      "       sim SEED          replays one seed, and prints each event\n",
	      stderr);
	exit(2);
}

static uint64_t number(const char *text)
{
	char *end;
	uint64_t value = strtoull(text, &end, 10);
	if (text[0] < '0' || text[0] > '9' || *end)
		usage();
	return value;
}

static void print_totals(const struct totals *totals, uint64_t seeds)
{
	printf("{\"seeds\": %" PRIu64 ", \"digest\": \"%016" PRIx64 "\"", seeds, totals->digest);
	for (unsigned id = 0; id < COUNTER_COUNT; id++)
		if (totals->counters[id])
			printf(",\n \"%s.%s\": %" PRIu64, counter_info[id].group,
			       counter_info[id].name, totals->counters[id]);
	for (unsigned fault = 0; fault < FAULTS; fault++)
		printf(",\n \"faults.%s\": %" PRIu64, fault_name(fault), totals->faults[fault]);
#define PRINT(name) printf(",\n \"coherence." #name "\": %" PRIu64, totals->coherence.name)
	PRINT(outside_changes);
	PRINT(rounds);
	PRINT(probes);
	PRINT(chowns);
	PRINT(early_ends);
	PRINT(repairs);
	if (totals->coherence.failed_reads)
		PRINT(failed_reads);
	puts("}");
}

static void run_seeds(volatile uint64_t *seed, uint64_t count, bool verbose)
{
	struct totals totals = { 0 };
	for (uint64_t done = 0; done < count; done++) {
		*seed += done != 0;
		const struct itimerval limit = { .it_value.tv_sec = SEED_SECONDS_MAX };
		setitimer(ITIMER_VIRTUAL, &limit, NULL);
		story_run(*seed, verbose, &totals);
	}
	print_totals(&totals, count);
}

/* The seeds run in a child, so that the one at fault is named however it ends. */
int main(int argc, char **argv)
{
	if (argc < 2 || argc > 3)
		usage();
	uint64_t count = argc == 3 ? number(argv[2]) : 1;
	uint64_t *seed = mmap(NULL, sizeof(*seed), PROT_READ | PROT_WRITE,
			      MAP_SHARED | MAP_ANONYMOUS, -1, 0);
	if (seed == MAP_FAILED)
		err(1, "mmap");
	*seed = number(argv[1]);

	pid_t child = fork();
	if (child == 0) {
		prctl(PR_SET_PDEATHSIG, SIGKILL);
		setlinebuf(stdout);
		run_seeds(seed, count, argc == 2);
		return 0;
	}
	int status;
	if (child < 0 || waitpid(child, &status, 0) < 0)
		err(1, "cannot run the seeds");
	if (WIFSIGNALED(status))
		fprintf(stderr, "%s\n",
			WTERMSIG(status) == SIGVTALRM ? "hang: a step loops for ever"
						      : strsignal(WTERMSIG(status)));
	if (status)
		fprintf(stderr, "seed %" PRIu64 " failed. To replay it: %s %" PRIu64 "\n", *seed,
			argv[0], *seed);
	return status != 0;
}
