//! One address for the console, whichever node is killed. A real cluster would have a load balancer.

use std::net::SocketAddr;

use tokio::io::{AsyncWriteExt, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

/// Has the browser try again, which it would not after a broken connection.
const NOBODY_HOME: &[u8] =
    b"HTTP/1.1 503 Service Unavailable\r\nRefresh: 2\r\nContent-Length: 16\r\n\r\nno node answers\n";

pub async fn run(listener: TcpListener, console: watch::Receiver<SocketAddr>) {
    while let Ok((mut browser, _)) = listener.accept().await {
        let console = console.clone();
        tokio::spawn(async move {
            // Browsers connect ahead of need, so the node is chosen when the request comes.
            browser.peek(&mut [0]).await?;
            let address = *console.borrow();
            match TcpStream::connect(address).await {
                Ok(mut node) => copy_bidirectional(&mut browser, &mut node).await.map(drop),
                Err(_) => {
                    browser.write_all(NOBODY_HOME).await?;
                    tokio::io::copy(&mut browser, &mut tokio::io::sink()).await.map(drop)
                }
            }
        });
    }
}
