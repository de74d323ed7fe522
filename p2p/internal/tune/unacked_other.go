//go:build !linux && !darwin && !windows

package tune

import (
	"errors"
	"time"
)

func setUnackedTimeout(uintptr, time.Duration) error { return errors.ErrUnsupported }
