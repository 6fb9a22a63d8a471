package hdfs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/conf"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/kms"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// A keyServer sets up the KMS's client when a file first needs it, so that nothing outside of zones
// depends on one.
type keyServer struct {
	cluster *Cluster
	client  atomic.Pointer[kms.Client]
}

// Unlock implements store.Namespace.
func (ns *namespace) Unlock(ctx context.Context, e store.Encryption) (func([]byte, int64), error) {
	keys := ns.keyServer
	if keys.client.Load() == nil {
		client, err := keys.connect(ctx)
		if err != nil {
			return nil, keyError{err}
		}
		keys.client.CompareAndSwap(nil, client) // One that loses has no connection yet.
	}
	cipher, err := keys.client.Load().Unlock(ctx, e)
	if err != nil {
		return nil, keyError{err}
	}
	return cipher, nil
}

// A keyError is store.ErrNoKey, in the words of its cause.
type keyError struct{ error }

func (e keyError) Unwrap() []error { return []error{e.error, store.ErrNoKey} }

func (k *keyServer) connect(ctx context.Context) (*kms.Client, error) {
	settings, err := k.cluster.Settings(ctx)
	if err != nil {
		return nil, err
	}
	provider, err := keyProvider(settings)
	if err != nil {
		return nil, err
	}
	credentials := kms.Credentials{User: k.cluster.User(), Token: k.token}
	if login := k.cluster.Login(); login != nil {
		credentials.Negotiate = login.SetSPNEGO
	}
	return kms.New(provider, credentials, k.cluster.site.Timeout)
}

func (k *keyServer) close() {
	if client := k.client.Load(); client != nil {
		client.Close()
	}
}

// keyProvider chooses as Hadoop's client does.
func keyProvider(s store.Settings) (string, error) {
	provider := s.Files[kms.ProviderSetting]
	if !conf.Conf(s.Files).Bool("dfs.client.ignore.namenode.default.kms.uri") {
		provider = cmp.Or(s.Server[kms.ProviderSetting], provider)
	}
	if provider == "" {
		return "", fmt.Errorf("it is in an encryption zone, and no KMS is known; set %s in core-site.xml, "+
			"or read the ciphertext under /.reserved/raw: %w", kms.ProviderSetting, errors.ErrUnsupported)
	}
	return provider, nil
}

func (k *keyServer) token(services ...string) string {
	for _, service := range services {
		for _, t := range k.cluster.Tokens() {
			if t.Kind == kms.TokenKind && t.Service == service {
				return t.Encode()
			}
		}
	}
	return ""
}
