package main

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"reconcile/controller"
)

// size is a flag for a number of bytes. Its units are powers of 1024, as those of disk tools are.
type size int64

var sizePattern = regexp.MustCompile(`^(?i)([0-9]{1,15}(?:\.[0-9]+)?) ?([KMGT]?)(?:i?B)?$`)

func (s *size) String() string { return "" }
func (s *size) Type() string   { return "N" }

func (s *size) Set(text string) error {
	match := sizePattern.FindStringSubmatch(text)
	if match == nil {
		return errors.New("expected a size such as 800M or 4G")
	}
	number, _ := strconv.ParseFloat(match[1], 64) // the pattern has checked it
	bytes := number * float64(int64(1)<<map[string]int{"K": 10, "M": 20, "G": 30, "T": 40}[strings.ToUpper(match[2])])
	if bytes < 1<<20 || bytes > 1<<50 {
		return errors.New("expected a size with its unit, such as 800M or 4G")
	}
	*s = size(bytes)
	return nil
}

func imageCommand() *cobra.Command {
	var flags nodeFlags
	var image controller.Image
	format := newChoice("auto", "raw", "qcow2")
	command := &cobra.Command{
		Use:   "image PATH... --output FILE",
		Short: "Make a disk that boots the manifests' system",
		Long: `Make a sparse GPT disk that boots the manifests' system with GRUB, by BIOS and by
UEFI. The root argument and fstab are filled in. It takes root, sfdisk, mkfs.ext4,
mtools and GRUB's tools, but no loop device and no mount.`,
		Example: "  reconcile image nodes/ --node web-1 --output web-1.qcow2 --size 8G",
		Args:    needArgs("PATH..."),
		RunE: func(command *cobra.Command, args []string) (err error) {
			if image.Manifests, err = flags.manifests(args); err != nil {
				return err
			}
			image.QCOW2 = format.value == "qcow2" || format.value == "auto" && strings.HasSuffix(image.Output, ".qcow2")
			report, err := image.Write(command.Context())
			if err != nil {
				return err
			}
			if err := new(outputFlag).printReport(report, true); err != nil {
				return err
			}
			_, err = fmt.Printf("Wrote %s.\n", image.Output)
			return err
		},
	}
	flags.register(command)
	command.Flags().StringVar(&image.Output, "output", "", "the `FILE` or block device to write")
	command.Flags().Var((*size)(&image.Size), "size", "the disk's size, such as 8G (default: room for the system and one upgrade)")
	command.Flags().Var(&format, "format", "the file's format; auto goes by its name")
	command.Flags().BoolVar(&image.Force, "force", false, "overwrite a block device that holds data")
	_ = command.MarkFlagRequired("output") // the flag is there
	return command
}
