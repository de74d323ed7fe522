// Package platform tests the commands as built for another system, beside those of this machine.
// The tests have the platform build tag. Run them with .ci/platform, which builds the commands and
// names the emulator.
package platform
