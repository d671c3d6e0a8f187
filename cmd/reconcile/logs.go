package main

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
)

// logFlags say how logs are written. They always go to standard error.
type logFlags struct{ format choice }

func (f *logFlags) register(root *cobra.Command) {
	f.format = newChoice("text", "json")
	root.PersistentFlags().Var(&f.format, "log-format", "the form of logs on standard error")
}

func (f *logFlags) install() {
	var handler slog.Handler = plainHandler{}
	if f.format.value == "json" {
		handler = slog.NewJSONHandler(os.Stderr, nil)
	}
	slog.SetDefault(slog.New(handler))
}

// plainHandler writes a message and then key=value pairs. It leaves the time to the journal or the reader.
type plainHandler struct{ attrs []slog.Attr }

func (plainHandler) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelInfo }
func (h plainHandler) WithGroup(string) slog.Handler                  { return h }

func (h plainHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return plainHandler{append(h.attrs[:len(h.attrs):len(h.attrs)], attrs...)}
}

func (h plainHandler) Handle(_ context.Context, record slog.Record) error {
	line := map[slog.Level]string{slog.LevelWarn: "warning: ", slog.LevelError: "error: "}[record.Level] + record.Message
	record.AddAttrs(h.attrs...)
	record.Attrs(func(attr slog.Attr) bool {
		value := attr.Value.String()
		if quoted := strconv.Quote(value); value == "" || strings.Contains(value, " ") || quoted[1:len(quoted)-1] != value {
			value = quoted
		}
		line += " " + attr.Key + "=" + value
		return true
	})
	_, err := fmt.Fprintln(os.Stderr, printable(line))
	return err
}
