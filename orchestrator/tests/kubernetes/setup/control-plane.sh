# Starts etcd, the API server, the controller manager and the scheduler.

admin_kubectl() {
    timeout 10 env -i "$tools/bin/kubectl" --kubeconfig "$run/admin.kubeconfig" \
        --cache-dir "$run/kubectl-cache" "$@"
}

listens() {
    : > "/dev/tcp/$1/$2"
}

start_api_server() {
    start etcd etcd --data-dir /var/lib/etcd \
        --listen-client-urls http://127.0.0.1:2379 --advertise-client-urls http://127.0.0.1:2379 \
        --listen-peer-urls http://127.0.0.1:2380 --heartbeat-interval 50 --election-timeout 250
    await etcd etcd listens 127.0.0.1 2379

    start kube-apiserver kube-apiserver --etcd-servers http://127.0.0.1:2379 \
        --bind-address "$api_address" --advertise-address "$api_address" \
        --tls-cert-file "$run/tls.crt" --tls-private-key-file "$run/tls.key" \
        --token-auth-file "$run/tokens.csv" --authorization-mode Node,RBAC \
        --service-account-issuer https://cluster.invalid \
        --service-account-key-file "$run/service-accounts.key" \
        --service-account-signing-key-file "$run/service-accounts.key" \
        --service-cluster-ip-range 10.96.0.0/24 \
        --kubelet-preferred-address-types InternalIP --kubelet-certificate-authority "$run/tls.crt" \
        --kubelet-client-certificate "$run/tls.crt" --kubelet-client-key "$run/tls.key"
}

await_api_server() {
    await 'the API server' 'etcd kube-apiserver' listens "$api_address" 6443
    await 'the API server' 'etcd kube-apiserver' admin_kubectl get --raw /readyz
}

start_controllers() {
    local common=(--kubeconfig "$run/admin.kubeconfig" --leader-elect=false --secure-port 0)
    start kube-scheduler kube-scheduler "${common[@]}"
    # It creates the plugin directory, which by default is under /usr.
    start kube-controller-manager kube-controller-manager "${common[@]}" \
        --flex-volume-plugin-dir /var/lib/volume-plugins --root-ca-file "$run/tls.crt" \
        --service-account-private-key-file "$run/service-accounts.key" \
        --node-monitor-period 1s --kube-api-qps 200 --kube-api-burst 400
}

# A node registers with a taint, which the controller manager lifts once the node is ready.
nodes_take_pods() {
    local untainted
    untainted=$(admin_kubectl get nodes -o go-template='{{range .items}}{{if not .spec.taints}}x{{end}}{{end}}')
    ((${#untainted} == ${#machines[@]}))
}

await_cluster() {
    await 'the nodes' "kube-controller-manager $(printf 'kubelet-%s ' "${machines[@]}")" nodes_take_pods
    await 'the default namespace' kube-controller-manager \
        admin_kubectl get serviceaccount/default configmap/kube-root-ca.crt
}
