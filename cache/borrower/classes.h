/* cache/borrower/classes.h: quotas and policies for parts of a borrower's files. The borrower knows
 * a class by its number; which files are in it is for the file system to say. Threads: any. */
#pragma once

#include "cache/borrower/borrower.h"

/* Replaces all the rules, and gives each one's number, which stays with its name. There may be one
 * for DEFAULT_CLASS, and CLASSES_MAX - 1 others. Pooled pages stay, within the maximums. */
void borrower_set_classes(struct borrower *borrower, const struct class_rule *rules, unsigned count,
			  uint8_t *numbers);

/* Puts a file in a class. Its pooled pages follow in the background. Accepts a NULL file. */
void borrower_classify(struct borrower *borrower, struct cached_file *file, unsigned number);
unsigned borrower_class_of(const struct cached_file *file); /* 0 for NULL; it takes no lock */

struct class_report {
	struct class_rule rule;
	unsigned number;
	uint64_t pages, hits, misses;
	uint64_t attainable_pages; /* of its minimum, what the pool holds or could hold for it */
	bool min_met;		   /* that is all of it */
};

/* Fills a row for each rule, with class 0 last, and returns how many; 0 if there are no rules. */
unsigned borrower_class_reports(struct borrower *borrower, struct class_report rows[CLASSES_MAX]);
