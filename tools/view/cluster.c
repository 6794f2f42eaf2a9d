#include "tools/view/view.h"

#include <string.h>

#include "common/control/summary.h"
#include "common/control/fields.h"

static void show_figures(FILE *out, const json_t *node)
{
	const json_t *reads = json_object_get(node, "reads");
	double rate = number_in(node, "throughput", "peer_bytes_per_second") +
		      number_in(node, "throughput", "backing_bytes_per_second");
	fprintf(out, "%6s  %10s/s  %10s  %10s  %10s",
		number(reads, "pages") > 0 ? format_ratio(number(reads, "hit_ratio")).text : "-",
		format_bytes(rate).text,
		pages_as_bytes(json_object_get(node, "borrower"), "pooled_pages").text,
		format_bytes(number_in(node, "lender", "bytes")).text,
		format_bytes(number_in(node, "lender", "budget_bytes")).text);
}

static void show_node(FILE *out, const json_t *node, int width)
{
	fprintf(out, "%-*s  %-7s  ", width, words(node, "node").text, words(node, "state").text);
	if (json_object_get(node, "reads")) {
		show_figures(out, node);
		fprintf(out, "  %.0f/%.0f\n", number(node, "peers_up"), number(node, "peer_count"));
	} else {
		fprintf(out, "%s\n", words(node, "cause").text);
	}
}

void view_cluster(FILE *out, const json_t *cluster)
{
	size_t i, up = 0, width = strlen("TOTAL");
	const json_t *node, *nodes = json_object_get(cluster, "nodes");
	json_array_foreach (nodes, i, node) {
		width = max_u64(width, strlen(words(node, "node").text));
		up += !strcmp(words(node, "state").text, "up");
	}
	fprintf(out, "%-*s  %-7s  %6s  %12s  %10s  %10s  %10s  %s\n", (int)width, "NODE", "STATE",
		"HITS", "READING", "POOLED", "LENT", "ON OFFER", "PEERS");
	json_array_foreach (nodes, i, node)
		show_node(out, node, (int)width);

	char share[48];
	json_t *total = summary_merge(nodes);
	snprintf(share, sizeof(share), "%zu/%zu", up, json_array_size(nodes));
	fprintf(out, "%-*s  %-7s  ", (int)width, "TOTAL", share);
	show_figures(out, total);
	fputc('\n', out);
	json_decref(total);
}
