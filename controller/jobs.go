package controller

import (
	"context"
	"io"

	"reconcile/internal/job/export"
	"reconcile/internal/job/fsck"
	"reconcile/internal/job/ganeti"
	"reconcile/internal/job/image"
	"reconcile/internal/job/postinst"
	"reconcile/reconcilers"
)

type (
	// Export says what to describe of a sysroot.
	Export = export.Export
	// Findings is what a check of a sysroot has found.
	Findings = fsck.Findings
	// Problem is one piece of damage.
	Problem = fsck.Problem
)

// Fsck checks a sysroot's objects and deployments. With repair, it restores what it can.
func Fsck(ctx context.Context, root string, repair bool, desired *reconcilers.Desired) (*Findings, error) {
	return fsck.Run(ctx, kinds, root, repair, desired)
}

// Image makes a machine's first disk from the manifests that will run it.
type Image image.Image

// Write writes the image. A file appears whole or not at all.
func (i Image) Write(ctx context.Context) (*Report, error) { return image.Image(i).Write(ctx, kinds) }

// Postinst adapts a plain root to a site, as Grid'5000's prepostinst does.
type Postinst postinst.Postinst

// Run makes the changes, or none if anything is wrong with the inputs.
func (pi Postinst) Run(ctx context.Context) (*Report, error) {
	return postinst.Postinst(pi).Run(ctx, kinds)
}

// InstallGaneti checks the variants' manifests, and writes an OS definition with them.
func InstallGaneti(dir string, variants []ganeti.Variant, parameters map[string]string) error {
	return ganeti.Install(dir, variants, parameters)
}

// Ganeti is one run of a script of an OS definition.
type Ganeti ganeti.Script

// Create makes the instance's first disk bootable.
func (g Ganeti) Create(ctx context.Context) error { return ganeti.Script(g).Create(ctx, kinds) }

// Rename gives every generation on the disk the instance's new name and addresses.
func (g Ganeti) Rename(ctx context.Context) error { return ganeti.Script(g).Rename(ctx) }

// Export writes a dump of a disk, after telling its size to the descriptor in EXP_SIZE_FD, if that is set.
func (g Ganeti) Export(ctx context.Context, to io.Writer) error {
	return ganeti.Script(g).Export(ctx, to)
}

// Import fills a disk from a dump.
func (g Ganeti) Import(ctx context.Context, from io.Reader) error {
	return ganeti.Script(g).Import(ctx, from)
}

// Verify checks the OS parameters.
func (g Ganeti) Verify() error { return ganeti.Script(g).Verify() }
