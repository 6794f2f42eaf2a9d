#include "tools/cli/operands.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/util.h"

#define INPUT_BYTES_MAX GIB

/* Leaves room for a terminator. */
static int read_input(char **text, size_t *length, struct error *why)
{
	size_t size = 0;
	for (ssize_t got = 1; got; *length += (size_t)got) {
		if (*length > INPUT_BYTES_MAX)
			return error_set(why, -E2BIG,
					 "the list on standard input is longer than 1 GiB.\n"
					 "Name directories instead, or split it.");
		if (*length + 1 >= size) {
			size = min_u64(size ? 2 * size : 64 * KIB, INPUT_BYTES_MAX + 2);
			char *larger = realloc(*text, size);
			if (!larger)
				return error_set(why, -ENOMEM, "out of memory for the list.");
			*text = larger;
		}
		got = TEMP_FAILURE_RETRY(read(STDIN_FILENO, *text + *length, size - *length - 1));
		if (got < 0)
			return error_set(why, -errno, "cannot read standard input: %m.");
	}
	(*text)[*length] = '\0';
	return 0;
}

static void cut_lines(char *text, size_t length)
{
	for (size_t i = 0; i < length; i++)
		if (text[i] == '\n' || (text[i] == '\r' && text[i + 1] == '\n'))
			text[i] = '\0';
}

/* Counts the strings that are not empty, and stores them if there is a place. */
static size_t list_strings(const char *text, size_t length, const char **out)
{
	size_t count = 0;
	for (size_t at = 0; at < length; at += strlen(text + at) + 1) {
		if (text[at] && out)
			out[count] = text + at;
		count += text[at] != '\0';
	}
	return count;
}

int operands_read(struct operands *operands, const struct invocation *invocation, bool only_nul,
		  struct error *why)
{
	size_t length = 0;
	for (unsigned i = 0; i < invocation->operand_count && !operands->input; i++) {
		if (strcmp(invocation->operands[i], "-") != 0)
			continue;
		int err = read_input(&operands->input, &length, why);
		if (err)
			return err;
		if (!only_nul && strlen(operands->input) == length)
			cut_lines(operands->input, length);
	}

	size_t most = invocation->operand_count + list_strings(operands->input, length, NULL);
	operands->all = calloc(most + 1, sizeof(*operands->all));
	if (!operands->all)
		return error_set(why, -ENOMEM, "out of memory for the list.");
	for (unsigned i = 0; i < invocation->operand_count; i++) {
		if (strcmp(invocation->operands[i], "-") != 0) {
			operands->all[operands->count++] = invocation->operands[i];
			continue;
		}
		operands->count +=
			list_strings(operands->input, length, operands->all + operands->count);
		length = 0;
	}
	return 0;
}

void operands_free(struct operands *operands)
{
	free(operands->all);
	free(operands->input);
}
