// Package progress shows how a long transfer is going: as a bar on a terminal, and as a line in the
// log now and then elsewhere.
package progress

import (
	"io"
	"log/slog"
	"os"
	"sync/atomic"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"
)

// Meter counts the bytes of one transfer.
type Meter struct {
	name    string
	total   int64 // 0 when it is not known
	started time.Time
	bytes   atomic.Int64
	stop    chan struct{}
	stopped chan struct{}
}

const (
	drawEvery = 100 * time.Millisecond
	logEvery  = 5 * time.Second
)

// Start shows a meter until Stop.
func Start(name string, total int64) *Meter {
	m := &Meter{name: name, total: total, started: time.Now(), stop: make(chan struct{}), stopped: make(chan struct{})}
	go func() {
		defer close(m.stopped)
		if term.IsTerminal(int(os.Stderr.Fd())) {
			m.draw()
		} else {
			m.every(logEvery, func() { slog.Info(m.name, "progress", m.String()) })
		}
	}()
	return m
}

func (m *Meter) every(period time.Duration, show func()) {
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			show()
		case <-m.stop:
			return
		}
	}
}

func (m *Meter) draw() {
	var style mpb.BarFillerBuilder = mpb.BarStyle()
	if m.total == 0 {
		style = mpb.SpinnerStyle().PositionLeft()
	}
	container := mpb.New(mpb.WithOutput(os.Stderr), mpb.WithWidth(30), mpb.WithRefreshRate(drawEvery))
	bar := container.New(0, style,
		mpb.PrependDecorators(decor.Name(m.name+" ")),
		mpb.AppendDecorators(decor.Any(func(decor.Statistics) string { return m.String() })))
	update := func() {
		bar.SetTotal(max(m.total, m.bytes.Load()+1), false)
		bar.SetCurrent(m.bytes.Load())
	}
	m.every(drawEvery, update)
	update()
	bar.Abort(false)
	container.Wait()
}

func (m *Meter) String() string {
	bytes := m.bytes.Load()
	text := humanize.IBytes(uint64(bytes))
	if m.total > 0 {
		text += " of " + humanize.IBytes(uint64(m.total))
	}
	return text + ", " + humanize.IBytes(uint64(float64(bytes)/time.Since(m.started).Seconds())) + "/s"
}

// Stop ends the display.
func (m *Meter) Stop() {
	close(m.stop)
	<-m.stopped
}

// Count returns a reader that counts what is read through it.
func (m *Meter) Count(r io.Reader) io.Reader { return counter{r, m} }

type counter struct {
	io.Reader
	meter *Meter
}

func (c counter) Read(p []byte) (int, error) {
	n, err := c.Reader.Read(p)
	c.meter.bytes.Add(int64(n))
	return n, err
}
