lendfs.conf(5)

# NAME

lendfs.conf - the config file of a lendfs cluster

# DESCRIPTION

_/etc/lendfs/lendfs.conf_ is the same on every node. *lendfsctl init* writes
one, *lendfs --check* prints the settings in effect, and *lendfsctl reload*
applies changes to the peers, the secret, *lend* and the classes. Other changes
take a restart. A fault is reported as _FILE_:_LINE_: _cause_.

The file holds [_section_] headings and _key_ = _value_ lines. A comment starts
with # or ; at the start of a line or after a space, and quotes around a value
protect those. Paths are absolute. Sizes take K, M, G or T, in powers of 1024.

Options given with *lendfs -o* outrank *[node* _GLOB_*]* and *[mount* _DIR_*]*,
which outrank *[node]* and *[cache]*. Within one rank the last setting holds.

# [peers]

_NAME_ = _HOST_[:_PORT_]
	A node that lends, this one included. The port is 7411 unless given, and an
	IPv6 address goes in brackets. A DNS name may stand for many nodes, and is
	then looked up every 5 seconds. There can be 2,048 peers.

# [node] and [node GLOB]

The second form is for the nodes whose name matches. Each key's default comes
first.

*name* = *auto* | _NAME_
	Who this node is. *auto* finds the entry of *[peers]* that has this machine's
	host name or one of its addresses. A machine that is in none only borrows.

*listen* = *auto* | *off* | _ADDRESS_[:_PORT_]
	Where it serves peers, and the source of its RDMA connections. *auto* is its
	own address in *[peers]*.

*secret_file* = */etc/lendfs/secret* | _PATH_
	The cluster's secret: any 16 bytes or more, closed to group and others. While
	it is being replaced, a file of that name plus _.accepted_ holds a second.

*control* = *auto* | _PATH_
	A socket for *lendfsctl -s*, besides the one in the runtime directory.

*lend* = *50%* | _PERCENT_% | _SIZE_ | *0*
	The most RAM that it lends. A share is of the machine's RAM, or of the
	daemon's cgroup limit if that is less. It lends only what is spare.

*lend_memory* = *lazy* | *pinned*
	Lazy memory stays while it is idle, unless the lender could not be killed
	alone if RAM ran out; then the kernel may discard it. Pinned memory allows
	one-sided RDMA, and counts against the locked-memory limit.

*transport* = *auto* | *rdma* | *tcp*
	*auto* uses RDMA to each peer that it reaches, and TCP to the rest.

*metrics* = *off* | _ADDRESS_:_PORT_
	Where Prometheus scrapes _/metrics_, for all of the node's mounts.

# [cache] and [mount DIR]

The second form is for the mount at _DIR_.

*strategy* = *non-inclusive* | *exclusive*
	With *exclusive*, a peer frees its copy of a page that was read back, so that
	local and lent RAM add up.

*filter* = *auto* | *on* | *off*
	Whether sequential streams are kept out of the pool. *auto* pools a stream
	when that pays.

*fallback* = *auto* | *off*
	Whether reads go to the storage while a peer is slower than it. With *auto*,
	streams do so too unless the pool is clearly faster, or other nodes read the
	same volume.

*encrypt* = *on* | *off*
	Whether pages are encrypted before they leave the node. They are verified
	either way.

*volume* = *none* | _NAME_
	Mounts with the same name show the same shared storage, and share cached
	pages: each is read from the storage once, whichever node wants it.
	Consistency is close-to-open.

*outside_changes* = *check* | *never*
	*never* promises that the tree changes only through this mount, so that opens
	need not ask the storage.

*kernel_features* = *auto* | *basic*
	With *auto*, streams are read past the page cache (Linux 6.6), or by the
	kernel straight from the storage (Linux 6.9), where that is faster. With
	*basic*, every read goes through the page cache.

# [class NAME]

A share of the pool for some files. The first class that matches a file wins,
and *[class default]* is for the rest. A renamed file changes class at its next
open. There can be 31 classes.

*path* = _GLOB_
	The files, from the top of the mount unless it is absolute. Wildcards match /
	too, and a directory stands for all below it. It may be given several times.

*min* = *0* | _SIZE_
	How much the pool holds against all other traffic, though never against a
	lender's own need. What the class does not use is lent to the others.

*max* = *none* | _SIZE_
	The most that the pool ever holds.

*policy* = *auto* | *lru* | *mru* | *random* | *none*
	Which pages go first. *auto* takes those least likely to hit, and *none* keeps
	the files out of the pool.

# EXAMPLE

```
[peers]
gpu01 = 192.0.2.1
gpu02 = gpu02.example:7411
db1   = [2001:db8::3]:7411

[node db*]
lend = 0

[mount /datasets]
volume = datasets

[class index]
path = *.idx
min = 4G
```

# SEE ALSO

*lendfs*(8), *lendfsctl*(8), and the manual in _/usr/share/doc/lendfs_.
