package coldstart

import (
	"os"
	"runtime"
	"runtime/metrics"
	"testing"
	"time"
)

func gcPercent() uint64 {
	sample := []metrics.Sample{{Name: "/gc/gogc:percent"}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}

func TestOnlyTheFirstCollectionIsPutOff(t *testing.T) {
	if os.Getenv("GOGC") != "" {
		t.Skip("GOGC overrules the package")
	}
	if atStart != firstPercent {
		t.Errorf("the program began with a target of %d%%", atStart)
	}
	runtime.GC()
	for deadline := time.Now().Add(time.Minute); gcPercent() != 100; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("the target stays at %d%%", gcPercent())
		}
	}
}

var atStart uint64

func TestMain(m *testing.M) {
	atStart = gcPercent()
	m.Run()
}
