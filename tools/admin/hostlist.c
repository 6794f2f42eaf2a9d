#include "tools/admin/hostlist.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define SEPARATORS ", \t\r\n"
#define DIGITS "0123456789"
enum { DIGITS_MAX = 9 };

char *hostlist_next_pattern(char **rest)
{
	char *pattern = *rest + strspn(*rest, SEPARATORS), *end = pattern;
	if (!*pattern || *pattern == '#')
		return NULL;
	for (bool inside = false; *end && (inside || !strchr(SEPARATORS, *end)); end++)
		inside = *end == '[' || (inside && *end != ']');
	*rest = *end ? end + 1 : end;
	*end = '\0';
	return pattern;
}

static int append(struct hostlist *list, const char *word)
{
	if (list->count == HOSTLIST_MAX)
		return -E2BIG;
	list->words[list->count] = strdup(word);
	return list->words[list->count++] ? 0 : -ENOMEM;
}

static const char *find_range(const char *word)
{
	for (const char *open = word; (open = strchr(open, '[')); open++)
		if (open[strcspn(open, ":]")] != ':')
			return open;
	return NULL;
}

/* Returns how many digits it has, or 0 if it is no number. */
static int take_number(const char **text, unsigned long *out)
{
	size_t digits = strspn(*text, DIGITS);
	*out = strtoul(*text, NULL, 10);
	*text += digits;
	return digits <= DIGITS_MAX ? (int)digits : 0;
}

/* Appends `word` with each number of its first range in that range's place. */
static int expand_first(struct hostlist *list, const char *word)
{
	const char *open = find_range(word), *close = open ? strchr(open, ']') : NULL;
	if (!close)
		return -EINVAL;
	for (const char *at = open; at < close;) {
		unsigned long low, high;
		at++;
		int width = take_number(&at, &low);
		high = low;
		if (*at == '-' && (at++, !take_number(&at, &high)))
			return -EINVAL;
		if (!width || high < low || (*at != ',' && at != close))
			return -EINVAL;
		for (unsigned long number = low; number <= high; number++) {
			char expanded[HOSTLIST_WORD_MAX + 1];
			snprintf(expanded, sizeof(expanded), "%.*s%0*lu%s", (int)(open - word),
				 word, width, number, close + 1);
			int err = append(list, expanded);
			if (err)
				return err;
		}
	}
	return 0;
}

/* Each round expands one range of every word, so the last range varies fastest. */
static int expand(struct hostlist *list, const char *pattern)
{
	unsigned first = list->count;
	int err = append(list, pattern);
	while (!err && find_range(list->words[first])) {
		struct hostlist round = { .count = list->count - first };
		memcpy(round.words, list->words + first, round.count * sizeof(char *));
		list->count = first;
		for (unsigned i = 0; !err && i < round.count; i++)
			err = expand_first(list, round.words[i]);
		hostlist_free(&round);
	}
	return err;
}

int hostlist_expand(struct hostlist *list, const char *pattern, struct error *why)
{
	if (strlen(pattern) > HOSTLIST_WORD_MAX)
		return error_set(why, -EINVAL,
				 "\"%.80s...\" is longer than %d bytes.\nSplit it into several.",
				 pattern, HOSTLIST_WORD_MAX);
	int err = expand(list, pattern);
	if (err == -E2BIG)
		return error_set(why, err,
				 "\"%s\" makes more than %d hosts.\n"
				 "Split the cluster into several pools.",
				 pattern, HOSTLIST_MAX);
	if (err == -EINVAL)
		return error_set(why, err,
				 "\"%s\" has a range that cannot be read.\n"
				 "Write rising numbers in brackets, as in gpu[01-16,20].",
				 pattern);
	return err ? error_set(why, err, "out of memory.") : 0;
}

void hostlist_free(struct hostlist *list)
{
	while (list->count)
		free(list->words[--list->count]);
}
