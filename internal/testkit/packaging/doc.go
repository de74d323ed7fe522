// Package packaging tests the ways in which walrusd is installed: the container
// image, the systemd unit, go install, and an import from another module. The
// tests have the netns build tag, and need root, buildah, git and systemd-analyze.
package packaging
