/* A borrower and a lender talk through a wire that the input rewrites, so that each meets messages
 * that are nearly right as well as junk. Neither may crash or leak, and no hit may be wrong. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "cache/borrower/borrower.h"
#include "cache/borrower/volume/volume.h"
#include "cache/lender/lender.h"
#include "cache/wire/messages.h"
#include "tests/sim/direct_call.h"

enum { FILE_PAGES = 256, READ_PAGES_MAX = 16, ROUNDS_MAX = 48 };
#define LENT (300 * KIB) /* one chunk, which the reads below fill */

static struct {
	const uint8_t *input;
	size_t left;
	uint64_t now;
	struct counters counters;
	struct lender *lender;
	struct borrower *borrower;
	struct cached_file *file;
	uint8_t versions[FILE_PAGES];
	bool shared;
} run;

/* Zeros once the input is spent, which leave every message alone. */
static unsigned next_byte(void)
{
	if (!run.left)
		return 0;
	run.left--;
	return *run.input++;
}

static unsigned next_word(void)
{
	unsigned low = next_byte();
	return low | next_byte() << 8;
}

static uint64_t now(void)
{
	return run.now;
}

static void sleep_for(uint64_t ns)
{
	run.now += 10 * ns;
}

/* ---- The wire ---- */

static void rewrite(void *bytes, size_t *size, size_t room)
{
	unsigned choice = next_byte();
	if (choice & 1) {
		size_t wanted = min_u64(next_word(), room);
		if (wanted > *size)
			memset((uint8_t *)bytes + *size, 0, wanted - *size);
		*size = wanted;
	}
	for (unsigned edits = choice >> 5; edits && *size; edits--) {
		size_t at = next_word() % *size;
		((uint8_t *)bytes)[at] = (uint8_t)next_byte();
	}
}

/* In a buffer of its exact size, so that the sanitizer sees any read past the end. */
static void *rewritten_copy(const void *bytes, size_t *size, size_t room)
{
	static uint8_t draft[RPC_BULK_MAX];
	if (*size)
		memcpy(draft, bytes, *size);
	rewrite(draft, size, room);
	void *copy = malloc(*size ?: 1);
	if (!copy)
		abort();
	return memcpy(copy, draft, *size);
}

static int expose(const struct rpc_client *client, void *memory, size_t bytes,
		  struct rpc_window **window, struct rpc_remote *out)
{
	(void)client, (void)window;
	*out = (struct rpc_remote){ .address = (uintptr_t)memory % GIB, .bytes = (uint32_t)bytes };
	return 0;
}

static int start(void *self, struct rpc_call *call, uint64_t deadline)
{
	(void)self, (void)deadline;
	static uint8_t bulk[RPC_BULK_MAX];
	struct rpc_message *reply = &call->reply;
	if (call->read_count) {
		rpc_scatter(reply, 0, memset(bulk, (int)next_byte(), reply->bulk_bytes),
			    reply->bulk_bytes);
		return 0;
	}
	static struct call_buffers buffers;
	static const struct rpc_exposer exposer = { .expose = expose };
	unsigned choice = next_byte();
	struct rpc_client client = { { choice >> 7 }, "borrower", &exposer };
	struct rpc_message request = call->request, room = *reply, served;
	rpc_gather(&request, bulk);
	request.part_count = 0;
	request.head = rewritten_copy(request.head, &request.head_bytes, RPC_HEAD_MAX);
	request.bulk = rewritten_copy(bulk, &request.bulk_bytes, RPC_BULK_MAX);
	struct rpc_service service = lender_service(run.lender);
	int err = direct_serve(&service, &client, call->type ^ (choice & 7), request, &buffers,
			       &served)
			  ?: direct_deliver(&service, &served, reply);
	free(request.head);
	free(request.bulk);
	if (err)
		return err;
	rewrite(reply->head, &reply->head_bytes, room.head_bytes);
	rpc_gather(reply, bulk);
	rewrite(bulk, &reply->bulk_bytes, room.bulk_bytes);
	rpc_scatter(reply, 0, bulk, reply->bulk_bytes);
	return 0;
}

static int finish(void *self, struct rpc_call *call, uint64_t deadline)
{
	(void)self, (void)call, (void)deadline;
	return 0;
}

static struct rpc_link describe(void *self, unsigned peer)
{
	(void)self, (void)peer;
	return (struct rpc_link){ LINK_UP, "rdma", .one_sided = true, .session = 1 };
}

static void watch(void *self, struct event *wakeup)
{
	(void)self, (void)wakeup;
}

static void await(void *self, unsigned peer, struct rpc_link seen, uint64_t deadline)
{
	(void)self, (void)peer, (void)seen;
	run.now = deadline;
}

/* ---- Traffic ---- */

static void render(uint64_t index, uint8_t *page)
{
	memset(page, (int)index, PAGE_BYTES);
	page[0] = run.versions[index];
}

static ssize_t read_store(struct fill *fill, void *buffer, size_t bytes, uint64_t offset,
			  uint64_t *took)
{
	(void)fill;
	for (size_t done = 0; done < bytes; done += PAGE_BYTES)
		render((offset + done) / PAGE_BYTES, (uint8_t *)buffer + done);
	*took = 8 * MILLISECOND;
	return (ssize_t)bytes;
}

static void read_pages(uint64_t first, unsigned count)
{
	static uint8_t pages[READ_PAGES_MAX][PAGE_BYTES];
	struct read_request request = { .first = first,
					.count = count,
					.file_size = FILE_PAGES * PAGE_BYTES };
	static const struct fill_store store = { .read = read_store };
	struct fill fill = { run.file, first, count, (uint8_t *)pages, .store = &store };
	if (run.shared)
		borrower_share(run.borrower, run.file, run.versions, sizeof(run.versions),
			       request.file_size, true);
	borrower_observe(run.borrower, run.file, &request);
	fill_load(run.borrower, &fill);
	for (unsigned i = 0; i < count; i++) {
		uint8_t expected[PAGE_BYTES];
		render(first + i, expected);
		if (memcmp(pages[i], expected, PAGE_BYTES) != 0)
			abort();
	}
	fill_served(run.borrower, &fill, &request, first, count);
	fill_end(run.borrower, &fill);
}

static void do_background_work(void)
{
	run.now += 30 * MILLISECOND;
	borrower_maintain(run.borrower);
	borrower_send(run.borrower, 0);
	borrower_report_copies(run.borrower);
	lender_maintain(run.lender);
}

static void play_round(void)
{
	unsigned choice = next_byte();
	uint64_t page = next_byte() % (FILE_PAGES - READ_PAGES_MAX);
	if (choice % 8 < 5) {
		read_pages(page, choice / 16 + 1);
	} else if (choice % 8 == 5) {
		run.versions[page]++;
		borrower_invalidate(run.borrower, run.file, page * PAGE_BYTES, PAGE_BYTES);
	} else if (choice % 8 == 6) {
		lender_set_budget(run.lender, page * 2 * KIB, choice / 8 * 10 * MILLISECOND);
	} else if (run.shared) {
		volume_survey(run.borrower, run.file, page, choice, choice / 8 % 3,
			      &(struct pool_count){ 0 }, NULL);
		volume_room(run.borrower);
		borrower_volume_curve(run.borrower, CURVE_MOUNT, &(struct curve){ 0 });
	}
	do_background_work();
}

int LLVMFuzzerTestOneInput(const uint8_t *input, size_t size)
{
	static const struct rpc_ops ops = {
		.link = describe, .watch = watch, .await = await, .start = start, .finish = finish
	};
	memset(&run, 0, sizeof(run));
	unsigned flags = size ? input[0] : 0;
	struct lender_options lending = { LENT, flags & 1 ? ARENA_PINNED : ARENA_LAZY,
					  &run.counters, now, .seed = 1 };
	struct borrower_options borrowing = { .encrypt = flags & 2,
					      .rpc.ops = &ops,
					      .peer_names = (const char *[]){ "lender" },
					      .sleep = sleep_for,
					      .peer_count = 1,
					      .has_own_lender = flags & 16,
					      .ram_bytes = MIB,
					      .processors = 1,
					      .memory_bytes = MIB,
					      .counters = &run.counters,
					      .now = now,
					      .seed = 1 };
	struct error why;
	if (lender_create(&lending, &run.lender, &why))
		return 0; /* this user may not pin memory */
	struct rpc_service service = lender_service(run.lender);
	lender_allow_copies(run.lender, &(struct copies_allowance){ .bytes = LENT }, 1);
	service.presence(service.self, &(struct rpc_client){ .name = "borrower" }, true);
	if (borrower_create(&borrowing, &run.borrower, &why))
		abort();
	run.shared = flags & 8;
	if (run.shared &&
	    borrower_set_secrets(run.borrower, &(struct volume_secret){ "secret", 6 }, 1))
		abort();
	run.file = borrower_attach(run.borrower, &(struct file_key){ 0 },
				   &(struct file_stamp){ .size = FILE_PAGES * PAGE_BYTES }, 1);

	/* Reading pages again shows pressure, so the input starts with some of them pooled. */
	for (unsigned i = 0; i < (flags & 4 ? 8 : 4); i++) {
		do_background_work();
		read_pages(i < 4 ? 0 : (i - 3) * READ_PAGES_MAX, READ_PAGES_MAX);
	}
	run.input = input + (size != 0);
	run.left = size - (size != 0);
	for (unsigned round = 0; round < ROUNDS_MAX && run.left; round++)
		play_round();

	borrower_detach(run.borrower, run.file, NULL);
	borrower_destroy(run.borrower);
	lender_destroy(run.lender);
	return 0;
}
