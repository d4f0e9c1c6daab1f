package cli

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/adminapi"
	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/internal/store"
)

func backupCommand(server *adminClient) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "backup <file>",
		Short: "Saves a consistent copy of the running server's SQLite store",
		Long: `
Copies the store as it is at one moment, while logins go on. The file appears only
once it is whole, and only you can read it. A file of - means standard output.

The copy is of no use without the secret key, which is not in it. To restore, stop
the server, delete the store with its -wal and -shm files, and put the copy there.`,
		Args: cobra.ExactArgs(1),
	}
	force := cmd.Flags().Bool("force", false, "Replace the file if it exists")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		path := args[0]
		if err := checkBackupTarget(path, *force); err != nil {
			return err
		}
		response, err := send(server, http.MethodPost, adminapi.BackupPath, &struct{}{})
		if err != nil {
			return err
		}
		defer response.Body.Close()
		if path == "-" {
			_, err = io.Copy(cmd.OutOrStdout(), response.Body)
			return err
		}
		if err := saveWhole(path, response.Body); err != nil {
			return fmt.Errorf("saving the backup: %w", err)
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "Saved %s (%.1f MB). Restoring it needs the secret key; keep that somewhere else.\n",
			path, float64(response.ContentLength)/1e6)
		return err
	}
	return cmd
}

func checkBackupTarget(path string, force bool) error {
	if path == "-" {
		if term.IsTerminal(int(os.Stdout.Fd())) {
			return errors.New("a backup is not text; name a file, or redirect the output")
		}
		return nil
	}
	if _, err := os.Lstat(path + "-wal"); err == nil {
		return fmt.Errorf("%s is a store that is in use, or was not closed; name another file", path)
	}
	info, err := os.Lstat(path)
	switch {
	case errors.Is(err, os.ErrNotExist):
		_, err = os.Stat(filepath.Dir(path))
	case err != nil:
	case !info.Mode().IsRegular():
		err = fmt.Errorf("%s is not a plain file; name one, such as gatehouse-backup.db", path)
	case !force:
		err = fmt.Errorf("%s exists; name another file, or add --force to replace it", path)
	}
	return err
}

// saveWhole writes a file atomically: an earlier one is replaced only once all the content
// has arrived.
func saveWhole(path string, content io.Reader) error {
	file, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+".*")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name()) // gone already, if all went well
	_, err = io.Copy(file, content)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}

func moveCommand(config Config) *cobra.Command {
	var insecureTransport bool
	command := &cobra.Command{
		Use:   "move-store <SQLite file> <PostgreSQL URL>",
		Short: "Copies a SQLite store into an empty PostgreSQL database",
		Long: `
Copies everything, or else nothing. Stop the server first: what it writes later is
not copied. To keep a password off the command line, write the URL as {env.NAME}
or {file.PATH}. Afterwards set "store postgres" and the same secret_key.`,
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			address, err := placeholder.Expand("the URL", args[1])
			if err == nil {
				err = store.CheckPostgres(address, insecureTransport)
			}
			if err != nil {
				return err
			}
			if _, err := os.Stat(args[0]); err != nil {
				usual, _ := config.DefaultStore()
				return fmt.Errorf("%w; unless `store sqlite` names another, this user's store is %s", err, usual)
			}
			rows, err := store.Move(cmd.Context(), args[0], address)
			if err == nil {
				_, err = fmt.Fprintf(cmd.OutOrStdout(), "Copied %d rows. Now set `store postgres`, and `secret_key` to the key that the store had.\n", rows)
			}
			return err
		},
	}
	command.Flags().BoolVar(&insecureTransport, "insecure-transport", false, "Allow a server on another host whose certificate is not verified")
	return command
}
