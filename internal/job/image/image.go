// Package image makes a machine's first disk from the manifests that will run it.
package image

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"reconcile/internal/boot/disk"
	"reconcile/internal/pass"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/subprocess"
)

// Image makes a machine's first disk from the manifests that will run it.
type Image struct {
	pass.Manifests
	Output string
	Size   int64 // 0 chooses one
	QCOW2  bool
	// Force allows a block device that holds data to be overwritten.
	Force bool
}

var qemuImg = subprocess.Tool{Names: []string{"qemu-img"}, Package: "qemu-utils (qemu-img)"}

// Write writes the image. A file appears whole or not at all.
func (i Image) Write(ctx context.Context, engine pass.Engine) (*pass.Report, error) {
	builder, err := NewBuilder(ctx, engine, i.Manifests)
	if err != nil {
		return nil, err
	}
	if info, err := os.Stat(i.Output); err == nil && !info.Mode().IsRegular() {
		device, err := i.openDevice()
		if err != nil {
			return nil, err
		}
		return builder.Fill(ctx, device)
	}
	if _, err := qemuImg.Find(); err != nil && i.QCOW2 {
		return nil, err
	}
	if resolved, err := filepath.EvalSymlinks(i.Output); err == nil {
		i.Output = resolved
	}
	create := func(content disk.Content, work string) (disk.Disk, error) {
		file := disk.Disk{Path: filepath.Join(work, "disk.raw"), Size: cmp.Or(i.Size/512*512, content.RoomySize())}
		// Only its owner may read it, since it holds all of the machine's secrets.
		return file, errors.Join(os.WriteFile(file.Path, nil, 0o600), os.Truncate(file.Path, file.Size))
	}
	return builder.build(ctx, filepath.Dir(i.Output), create, func(raw string) error { return i.publish(ctx, raw) })
}

func (i Image) openDevice() (disk.Disk, error) {
	device, err := disk.Open(i.Output)
	switch {
	case err != nil:
		return device, err
	case i.QCOW2 || i.Size > device.Size:
		return device, fmt.Errorf("%s is a block device of %d bytes; it takes a raw image of at most that size", i.Output, device.Size)
	}
	if holds, err := device.HoldsData(); err != nil || holds && !i.Force {
		return device, cmp.Or(err, fmt.Errorf("%s holds data; to overwrite it, add --force", i.Output))
	}
	if i.Size != 0 {
		return device, errors.New("an image on a block device fills it; leave --size out")
	}
	return device, nil
}

func (i Image) publish(ctx context.Context, raw string) error {
	if i.QCOW2 {
		converted := raw + ".qcow2"
		if _, err := qemuImg.Run(ctx, "convert", "-t", "writeback", "-f", "raw", "-O", "qcow2", raw, converted); err != nil {
			return err
		}
		if raw = converted; os.Chmod(raw, 0o600) != nil {
			return fmt.Errorf("cannot restrict access to %s", i.Output)
		}
	}
	return durable.Rename(raw, i.Output)
}
