# Writes the run's keys, and a kubeconfig for each client of the API server.

# add_user NAME USER GROUP
# A token and not a certificate, which would win over the one given to `kubectl --token`.
add_user() {
    local token
    token=$(openssl rand -hex 16)
    echo "$token,$2,$2,$3" >> "$run/tokens.csv"
    cat > "$run/$1.kubeconfig" << END
apiVersion: v1
kind: Config
current-context: test
contexts:
  - name: test
    context: {cluster: test, user: $1}
clusters:
  - name: test
    cluster:
      server: https://$api_address:6443
      certificate-authority-data: $(base64 -w 0 "$run/tls.crt")
users:
  - name: $1
    user: {token: "$token"}
END
    chmod 600 "$run/$1.kubeconfig"
}

# One self-signed certificate serves the API server and the kubelets, and is its own authority.
make_credentials() {
    local number names=IP:$api_address
    for number in "${machines[@]}"; do
        names+=,IP:$link_prefix.$number.2
    done
    openssl ecparam -name prime256v1 -genkey -noout -out "$run/tls.key"
    openssl ecparam -name prime256v1 -genkey -noout -out "$run/service-accounts.key"
    openssl req -x509 -key "$run/tls.key" -out "$run/tls.crt" -days 30 -subj /CN=cluster \
        -config <(printf '[req]\ndistinguished_name = name\n[name]\n') \
        -addext basicConstraints=critical,CA:TRUE -addext "subjectAltName=$names"

    add_user admin admin system:masters
    for number in "${machines[@]}"; do
        add_user "machine-$number" "system:node:machine-$number" system:nodes
    done
}
