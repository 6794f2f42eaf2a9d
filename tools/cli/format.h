/* tools/cli/format.h: figures for people. Each is a value, so it can stand in a printf call. */
#pragma once

struct figure {
	char text[32];
};

struct figure format_count(double count);	   /* 1,234,567 */
struct figure format_bytes(double bytes);	   /* 1.5 GiB */
struct figure format_pages(double pages);	   /* the same */
struct figure format_latency(double microseconds); /* 12.5 us; "-" for none measured */
struct figure format_duration(double seconds);	   /* 2h 05m */
struct figure format_seconds(double seconds);	   /* -0.25s, and a duration from a minute up */
struct figure format_ratio(double ratio);	   /* 93.0% */
