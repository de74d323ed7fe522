// Package packaging tests the ways in which walrusd is installed: a release's archive and .deb, the
// container image, the systemd unit, go install, and an import from another module. The tests have
// the netns build tag, and need root, buildah, git, systemd and systemd-nspawn.
package packaging
