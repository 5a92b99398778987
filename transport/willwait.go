package transport

import "context"

// WillWait tells the transport that the handler that was given ctx is about to block without it.
func WillWait(ctx context.Context) { ctx.Done() }
