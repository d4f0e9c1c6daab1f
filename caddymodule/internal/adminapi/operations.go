package adminapi

import (
	"errors"
	"io"
	"net/http"
	"strconv"

	"github.com/caddyserver/caddy/v2"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/store"
)

// The paths that are about running the server.
const (
	StatusPath = "/gatehouse/status"
	BackupPath = "/gatehouse/backup"
)

// operationsRoutes are the part of the admin API that is about running the server.
func operationsRoutes() []route {
	return []route{
		{http.MethodGet, StatusPath, sendStatus},
		{http.MethodPost, BackupPath, sendBackup},
	}
}

func sendStatus(w http.ResponseWriter, r *http.Request, actions *admin.Actions) error {
	return sendJSON(w, actions.Status(r.Context()))
}

func sendBackup(w http.ResponseWriter, r *http.Request, actions *admin.Actions) error {
	if _, err := receiveJSON[struct{}](w, r); err != nil {
		return err
	}
	err := actions.Backup(r.Context(), apiActor, func(content io.Reader, size int64) error {
		w.Header().Set("Content-Type", "application/vnd.sqlite3")
		w.Header().Set("Content-Length", strconv.FormatInt(size, 10))
		if _, err := io.Copy(w, content); err != nil {
			panic(http.ErrAbortHandler) // an error's text would pass for more of the file
		}
		return nil
	})
	if errors.Is(err, store.ErrNotSQLite) {
		return caddy.APIError{HTTPStatus: http.StatusBadRequest, Err: err}
	}
	return err
}
