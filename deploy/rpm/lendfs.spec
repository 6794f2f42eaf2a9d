# `make rpm` builds this. On RHEL 9, the CRB repository and EPEL supply some of what it needs.
%{!?_unitdir:%global _unitdir /usr/lib/systemd/system}

Name:           lendfs
Version:        0.2.0
Release:        1%{?dist}
Summary:        Read cache in the idle RAM of a cluster
License:        Apache-2.0
Source0:        %{name}-%{version}.tar.gz

BuildRequires:  gcc make scdoc systemd-rpm-macros
BuildRequires:  pkgconfig(fuse3) >= 3.10
BuildRequires:  pkgconfig(libcrypto) >= 3.0
BuildRequires:  pkgconfig(libxxhash) >= 0.8
BuildRequires:  pkgconfig(libibverbs) pkgconfig(librdmacm) pkgconfig(jansson)
BuildRequires:  pkgconfig(libmicrohttpd) pkgconfig(ncursesw)
Requires:       fuse3
# It is loaded only when needed, so rpm does not see it.
Requires:       libmicrohttpd

%description
lendfs is mounted over a directory on each node. The clean pages that fall
out of a node's page cache go to its peers' spare memory, and come back over
RDMA or TCP instead of from a file server or a slow disk. Writes go straight
through, and lent memory is returned as soon as its owner needs it.

%prep
%setup -q

%build
%{?set_build_flags}
%make_build all man

%install
%make_install PREFIX=%{_prefix} SBINDIR=%{_sbindir} UNITDIR=%{_unitdir} DOCDIR=%{_docdir}/%{name}

# There are no scriptlets: a restart would break every file open in a mount, and systemd's own
# trigger reloads the units.

%files
%license LICENSE
%doc %{_docdir}/%{name}
%{_bindir}/lendfs
%{_bindir}/lendfsctl
%{_sbindir}/mount.fuse.lendfs
%dir %{_sysconfdir}/lendfs
%config %{_sysconfdir}/lendfs/lendfs.conf.example
%{_unitdir}/lendfs*.service
%{_datadir}/bash-completion/completions/lendfs*
%{_mandir}/man[58]/*lendfs*
