package overlay

import (
	"context"

	"reconcile/internal/node/upkeep"
	"reconcile/internal/pass"
)

func configure(ctx context.Context, p *pass.Pass) { upkeep.Configure(ctx, p) }

func settle(ctx context.Context, p *pass.Pass) { upkeep.Settle(ctx, p) }
