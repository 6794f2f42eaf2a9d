lendfsctl(8)

# NAME

lendfsctl - set up, watch and steer lendfs

# SYNOPSIS

*lendfsctl* [_OPTIONS_] _COMMAND_ [_ARGUMENTS_]

# DESCRIPTION

With one daemon on the machine, none has to be named. With several, pick one by
any _PATH_ in its mount, by *--mount* or by *--socket*. A daemon answers root
and the user who started it. *warm*, *evict* and *where* go through the mount
instead, so anyone can use them, on the files that they can read.

Reads that local RAM serves never reach lendfs. A hit ratio is therefore the
share of local misses that the pool served. Pages are 4 KiB.

# OPTIONS

*-s*, *--socket* _SOCKET_
	The daemon's control socket.

*-m*, *--mount* _DIR_
	The daemon that serves _DIR_.

*-j*, *--json*
	Print JSON.

*-h*, *--help*
	Show the commands, or after a command its options.

*-V*, *--version*
	Show the version.

# SETTING UP

## init [NAME=]HOST[:PORT]...

Write a config file and a secret for these hosts, and print the next step. It
overwrites neither. A host may hold ranges, as in *gpu[01-16]*, and *-* reads
hosts from standard input.

*-c*, *--config* _FILE_
	The file to write; by default _/etc/lendfs/lendfs.conf_.

*--secret* _FILE_
	Where the secret goes; by default beside the config file.

*--lend* _SIZE_
	The most RAM that each node lends; by default 50%.

*--volume* _NAME_
	The mounts show the same shared storage, and share its cached pages.

*--at* _DIR_
	Only the mount at _DIR_ is that volume.

## doctor [DIR...]

Check FUSE, the config file, the secret, RDMA, the locked-memory limit, the
mounts, processes left beneath them, and each peer's reach, release and round
trip against the storage's latency. Each finding comes with its fix. It changes
nothing, needs no daemon, and exits with 1 if it finds a fault.

*-c*, *--config* _FILE_
	The file to check; by default the running daemon's, or
	_/etc/lendfs/lendfs.conf_.

*--name* _NODE_
	Which of the config's nodes this machine is.

## measure FILE

Time a peer hit step by step, on the first 16 MiB of a file in a mount.

*--count* _N_
	The samples of each step; by default 2000.

*--stream*
	Time streams of 1 MiB reads instead, from the pool and from the store: their
	speed, this node's processor time for a gigabyte, and the share that the store
	served. It warms up to 1 GiB of the file, which must have 16 MiB or more.

*--jobs* _N_
	With *--stream*, read one stream and then _N_ at once; by default 8.

# WATCHING

## stats [PATH]

Show the hit ratio, what is pooled and lent, and each class and peer.

*-w*, *--watch* [_SECONDS_]
	Report again every second, or every _SECONDS_, with rates.

*--cluster*
	Show one row for each node of the cluster.

## peers [PATH]

Show each peer's transport, latency, pages and state: *up*, *slow* (the storage
is preferred), *down*, *refused* (the handshake failed) or *idle* (not needed
yet). *--watch* is as for *stats*.

## top [PATH]

Show hits, throughput, latencies, peers, classes and the busiest files, live.
*q* quits, and *--watch* _SECONDS_ sets the pace.

## metrics [PATH]

Print the stats in Prometheus's text format.

*--describe*
	List every counter and metric with its meaning. It needs no daemon.

## mrc [PATH]

Draw the miss ratio against the pool's size, from the mount's reads, and say
what more or less RAM would give.

*--at* _SIZE_[,_SIZE_...]
	The sizes to report; for a trace, in pages.

*--class* _NAME_
	One class of files rather than the whole mount.

*--cluster*
	One curve for the mount's volume, from the reads of all of its nodes.

*--trace* _FILE_
	The LRU curve of a trace with one page number on each line, and no daemon.
	A _FILE_ of *-* is standard input.

*--hex*
	The trace is hexadecimal without 0x.

*--exact*
	Follow every page of the trace rather than a sample, or show the exact
	profile of the mount.

*--start*, *--stop*
	Begin or resume the exact profile, and stop it.

*--reset*
	Forget the live curve; with *--exact*, the profile.

*--csv*
	Print CSV.

*--svg* _FILE_
	Also write a plot. With *-* it is printed instead.

# FILES IN THE POOL

These take files and trees, or with *-* a list on standard input. In a volume
they act for the whole cluster.

## warm PATH...

Load what the pool lacks, and return once lenders have it. It says beforehand if
the data will not fit, and can be interrupted and run again.

*--background*
	Return at once, and report to syslog.

*--timeout* _SECONDS_
	Give up after that long. What was loaded stays.

*--jobs* _N_
	Work on _N_ stretches at once; by default 16.

*--follow*
	Follow symbolic links within directories.

*--null*
	Names on standard input end with NUL.

*--quiet*
	Print only what goes wrong.

## evict PATH...

Drop the files from the pool and from this node's page cache. *--jobs*,
*--follow*, *--null* and *--quiet* are as for *warm*.

## where PATH...

Show how much is in local RAM, at each peer, or only on disk. *--jobs*,
*--follow* and *--null* are as for *warm*.

*--files*
	Give a line to each file, not to each _PATH_.

# CHANGING A CLUSTER

## reload [PATH]

Apply the peers, the secret, *lend* and the classes from the config file, with
no unmount, in every daemon unless one is named. Other changes are listed as
needing a restart. A faulty file changes nothing.

## drain [PATH]

Move the pages that this node holds to other nodes, and take no more. It exits
with 1 if some found no room; those are still served.

*--timeout* _SECONDS_
	Stop waiting after that long. The drain goes on.

## resume [PATH]

Take pages again after a drain.

# ENVIRONMENT

*LENDFS_RUNTIME_DIR*
	Where to look for the daemons' sockets.

*NO_COLOR*
	Turns colours off.

# EXIT STATUS

0 for success, 1 for failure, and 2 for wrong usage.

# EXAMPLES

```
lendfsctl init 'gpu[01-16]' --volume sets --at /datasets
find /datasets -name '*.tar' | lendfsctl warm -
lendfsctl mrc --at 64G,256G,1T /datasets
```

# SEE ALSO

*lendfs*(8), *lendfs.conf*(5), and the manual in _/usr/share/doc/lendfs_.
