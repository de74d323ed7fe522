# release/build runs nfpm with this file, in the folder of an archive.
#
# The package owns neither /etc/walrusd.yaml nor anything in /var/lib. So installing it cannot start a node, and
# upgrading, removing or purging it cannot touch the settings, the key or the data.
name: walrusd
arch: ${ARCH}
version: ${VERSION}
section: net
priority: optional
maintainer: The walrusd project
homepage: https://github.com/walrusd/walrusd
license: Apache-2.0
description: |
  Walrus blob store as a libp2p node
  walrusd spreads each file over a committee of nodes with erasure coding, on
  a private network or on Sui. walrus is its command line.
depends: [passwd, procps] # useradd, and the unit's kill
recommends: [ca-certificates]
contents:
  - {src: walrusd, dst: /usr/bin/walrusd}
  - {src: walrus, dst: /usr/bin/walrus}
  - {src: deb/walrusd.service, dst: /usr/lib/systemd/system/walrusd.service}
  - {src: deb/walrusd.yaml, dst: /usr/share/walrusd/walrusd.yaml}
  - {src: completions/walrusd.bash, dst: /usr/share/bash-completion/completions/walrusd}
  - {src: completions/walrus.bash, dst: /usr/share/bash-completion/completions/walrus}
  - {src: completions/walrusd.zsh, dst: /usr/share/zsh/vendor-completions/_walrusd}
  - {src: completions/walrus.zsh, dst: /usr/share/zsh/vendor-completions/_walrus}
  - {src: completions/walrusd.fish, dst: /usr/share/fish/vendor_completions.d/walrusd.fish}
  - {src: completions/walrus.fish, dst: /usr/share/fish/vendor_completions.d/walrus.fish}
  - {src: LICENSE, dst: /usr/share/doc/walrusd/copyright}
  - {src: THIRD-PARTY-LICENSES, dst: /usr/share/doc/walrusd/THIRD-PARTY-LICENSES}
  - {src: README.md, dst: /usr/share/doc/walrusd/README.md}
  - {src: docs/*, dst: /usr/share/doc/walrusd/docs/}
scripts:
  postinstall: deb/postinst
  preremove: deb/prerm
  postremove: deb/postrm
